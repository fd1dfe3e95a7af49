"""What a band says of the fast WIMPs, for a family of halos."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.profile.answers import Range
from ehijax.profile.base import Profile
from ehijax.profile.fast_share import least_shares
from ehijax.profile.quantities import CrossSection
from ehijax.results.charts import (
    Axis,
    Chart,
    Curve,
    Math,
    Rule,
    closed,
    detector_names,
    level_labels,
    level_ranges,
    symbol,
)
from ehijax.results.describe import level_names


def share_fields(
    profile: Profile, v: Float[Values, " speeds"], found: Range, cross_section: Scalar
) -> dict[str, Any]:
    """The fields of a band on the fast WIMPs, whose edges were `found`, for a `cross_section`."""
    sigma, level = float(checks.scalar("cross_section", cross_section, "positive")), found.level[0]
    whole = profile.at_levels(CrossSection(), found.level.max(axis=2, keepdims=True))
    lower, upper = whole.edge[..., 0]
    share, accuracy = np.full(level.shape, np.nan), whole.accuracy.worst()
    if (possible := (lower <= sigma) & (sigma <= upper)).any():
        speeds = np.tile(v, possible.sum())
        least, own = least_shares(profile, speeds, level[possible].ravel(), sigma)
        share[possible], accuracy = least.reshape(-1, len(v)), accuracy.joined(own.worst())
    accuracy = found.accuracy.worst(axis=0).joined(accuracy)
    fields = {"cross_section": sigma, "least_share": share, "least_density": lower / sigma}
    return fields | {"accuracy": accuracy}


def share_notes(band: Any) -> Iterator[str]:
    """Whether any halo of the family can explain the data with the `band`'s cross section."""
    for name, shares, factor in zip(
        level_names(band), band.least_share, band.least_density, strict=True
    ):
        start = f"At {name}, with a cross section of {band.cross_section:.3g} cm^2,"
        if not np.isnan(shares).all():
            yield f"{start} a halo of this family can explain the data."
        elif factor > 1:
            yield f"{start} none can explain the data: they need {factor:.3g} times the density."
        else:
            yield f"{start} none can explain the data: each gives too many events."


def fast_chart(band: Any) -> Chart:
    """The range of σ times the fast share, or for a known σ the least share."""
    lik, x = band.fit.likelihood, Axis("$v$ [km/s]")
    if band.least_share is None:
        ends = closed(band.lower) if len(closed(band.lower)) else closed(band.upper)
        frame = (ends.max() / 300, ends.max() * 300) if len(ends) else None
        sigma = symbol("cross_section", band.fit.likelihood.wimp)
        y = Axis(rf"{sigma} $\times$ share faster than $v$ [cm$^2$]", True, frame)
        return Chart(
            x,
            y,
            [level_ranges(band, band.v, band.lower, band.upper)],
            detector_names(lik),
            lik.wimp,
        )
    names = (
        Math(name + ": no halo" * bool(np.isnan(own).all()))
        for name, own in zip(level_labels(band), band.least_share, strict=True)
    )
    curves = [Curve(band.v, own, name) for own, name in zip(band.least_share, names, strict=True)]
    y = Axis(
        "least share faster than $v$", True, (closed(band.least_share).max(initial=1e-3) / 1e3, 2)
    )
    return Chart(x, y, [*curves, Rule("y", 1.0, role="zero")], detector_names(lik), lik.wimp)
