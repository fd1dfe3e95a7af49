"""What results share whose ranges are over only those halos that null experiments allow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ehijax.core.notes import General
from ehijax.profile.nulls import Against, is_inexact
from ehijax.results.describe import describe_limits, joint_note, level_names


def limit_fields(against: Against | None) -> dict[str, Any]:
    """The fields `against`, `limit_cl` and `method` of such a result."""
    if against is None:
        return dict.fromkeys(("against", "limit_cl", "method"))
    return {"against": against.detectors, "limit_cl": against.cl, "method": against.method}


def limits_in_title(result: Any) -> str:
    """What follows the inputs in the title of such a `result`."""
    return (
        f" and that {describe_limits(result.against, result.limit_cl, result.method)} allow"
        if result.against
        else ""
    )


def limit_notes(result: Any, edges: Any, halo: str, where: str = "") -> Iterator[str]:
    """Notes on the levels at which no `halo` is allowed, or at which the bounds do not decide.

    Args:
        edges: one of each range, with a row for each level.
        where: the entries for which none is allowed, in words, unless they are all.
    """
    if not result.against:
        return
    names, least = np.array(level_names(result)), np.broadcast_to(result.least_delta_l, edges.shape)
    yield General("Delta L is measured from the best fit without the limits.")
    yield from joint_note(result.against, result.method)
    if (empty := np.isnan(edges)).any():
        more = " or more" if np.ptp(least[empty]) else ""
        yield (
            f"nan: no {halo} at {names[empty.any(axis=1)][-1]} or below escapes the limits{where}."
            f" The best allowed {halo} has Delta L = {least[empty].min():.2f}{more}."
        )
    if result.toys and np.any(least > np.min(result.delta_l)):
        yield (
            f"The toys test the best allowed {halo} too, at Delta L = {least.max():.2f}. Where they"
            " all but reject it, a range is narrow or empty by chance; use more toys."
        )
    undecided = ~empty & (least > np.asarray(result.delta_l)[:, None])
    if undecided.any() and not result.toys:
        levels = " and ".join(names[undecided.any(axis=1)])
        yield f"At {levels}, the bounds do not decide whether any {halo} escapes the limits."
    if is_inexact(result.against, result.method) and not result.certified:
        yield 'The optimum interval may leave a range too wide; method="maximum-gap" is exact.'
