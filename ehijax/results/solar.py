"""What a result must say if it rests on capture in the Sun."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.notes import General
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.physics import sun
from ehijax.physics.interactions import Wimp, built_in
from ehijax.physics.interactions.base import AUTO, Interaction
from ehijax.physics.interactions.frozen import has_users_code
from ehijax.physics.parameters import extremes, on_grid
from ehijax.response.capture import Capture, captured_speeds
from ehijax.response.nodes import features_of, onsets

#: Along each parameter, so many values are searched for a gap.
_MOST_VALUES = 25
#: A narrower range of speeds is not named [km/s].
_NARROW = 0.01


def solar_notes(
    detectors: Sequence[Detector],
    wimp: Wimp,
    varied: Mapping[str, Values],
    v_max: float | None,
    has_time: bool,
    rho: Scalar,
) -> Iterator[str]:
    """The notes for any telescopes among the `detectors`.

    Args:
        varied: the values of each parameter of the `wimp` that the result runs over.
        v_max: the highest speed of the result's halos; None if it is for one given halo.
        has_time: whether the halos are known in the Galaxy, and so in the Sun's own frame.
        rho: their least density [GeV/cm³].
    """
    if not (telescopes := [x for x in detectors if isinstance(x, Telescope)]):
        return
    wimps = list(extremes(wimp, varied))
    yield "The Sun is assumed to be in equilibrium, so that two captures give one annihilation."
    if not has_time:
        yield "Speeds at the Sun are taken as those on Earth, which differ by up to 30 km/s."
    if any(x.delta for x in wimps):
        yield "Inelastic WIMPs may not sink to the Sun's centre, and would then annihilate less."
    for telescope in telescopes:
        if any(np.isinf(telescope.limit_at(x.mass)) for x in wimps):
            yield f"{telescope.name} has no limit {_without_limit(telescope)}."
        hits = [(2 * telescope.limit_at(x.mass), sun.fewest_hits(rho, x.mass)) for x in wimps]
        if any(fewest <= limit < np.inf for limit, fewest in hits):
            yield (
                f"{telescope.name} excludes nothing where its limit would let the Sun capture"
                " every WIMP that hits it."
            )
    yield from _nuclear_notes(wimps)
    if v_max is not None:
        others = [x for x in detectors if not isinstance(x, Telescope)]
        yield from _gap_note(others, wimps, on_grid(wimp, _thinned(varied)), v_max)


def _without_limit(telescope: Telescope) -> str:
    table = np.asarray(telescope.annihilation_limit)
    if not table.ndim:
        return f"below {sun.EVAPORATION:g} GeV, where WIMPs evaporate from the Sun"
    return f"outside {max(table[0, 0], sun.EVAPORATION):g} to {table[-1, 0]:g} GeV"


def _nuclear_notes(wimps: Sequence[Wimp]) -> Iterator[str]:
    nuclei = sun.solar_nuclei()
    lacking = set().union(*(x.interaction.lacking_data(nuclei) for x in wimps))
    if names := ", ".join(x for x in nuclei.names if x in lacking):
        yield f"In the Sun, what needs unknown nuclear data is left out, which is safe: {names}."
    interaction = wimps[0].interaction
    if interaction.conventions().nuclear_model == AUTO and interaction.model_for(nuclei) == "gcn":
        own = " and ".join(sun.SHELL_MODELS)
        yield General(f"In the Sun, {own} take the shell model, and the rest Helm's form factor.")


def _gap_note(
    detectors: Sequence[Detector],
    extreme: Sequence[Wimp],
    grid: Sequence[tuple[dict[str, float], Wimp]],
    v_max: float,
) -> Iterator[str]:
    """The speeds that nothing sees. Of many WIMPs, those of the one with the widest such range."""
    features = tuple(itertools.chain(*(features_of(x, x.data) for x in detectors)))
    among = np.any([_capturing(x) for x in extreme], axis=0)

    def unseen(wimp: Wimp) -> list[tuple[float, float]]:
        first = min(np.min(onsets(features, wimp).core), v_max) if features else v_max
        found, reached = [], 0.0
        for low, high in sorted([*captured_speeds(wimp, among).tolist(), [first, np.inf]]):
            found += [(reached, low)] if low > reached + _NARROW else []
            reached = max(reached, high)
        return found

    gaps = [unseen(wimp) for _, wimp in grid]
    widest = int(np.argmax([sum(high - low for low, high in each) for each in gaps]))
    if not gaps[widest]:
        return
    speeds = " and ".join(_in_words(*x) for x in gaps[widest])
    note = "Neither the Sun nor any detector sees" if features else "The Sun does not capture"
    note += f" speeds {speeds} km/s"
    if len(grid) > 1:
        point = ", ".join(f"{name} = {x:.4g}" for name, x in grid[widest][0].items())
        note += f" for {point}. Of {len(grid)} WIMPs looked at, {sum(map(bool, gaps))} have a gap"
    yield f"{note}. These data do not limit the WIMPs there."


def _in_words(low: float, high: float) -> str:
    digits = 0 if high - low > 2 else 2
    return f"from {low:.{digits}f} to {high:.{digits}f}"


def _capturing(wimp: Wimp) -> np.ndarray:
    """The nuclides that capture a `wimp`. A result does not run a user's code, so there all may."""
    nodes = jax.tree.leaves(wimp.interaction, is_leaf=_is_foreign)
    if has_users_code(jax.tree.structure(wimp)) or any(map(_is_foreign, nodes)):
        return np.ones(len(sun.solar_nuclei().names), bool)
    return np.any([state.captures for state in Capture(wimp).states], axis=0)


def _is_foreign(node: object) -> bool:
    return isinstance(node, Interaction) and type(node) not in built_in().values()


def _thinned(varied: Mapping[str, Values]) -> dict[str, np.ndarray]:
    shares = np.linspace(0.0, 1.0, _MOST_VALUES)
    return {
        name: np.unique(x if len(x) <= len(shares) else np.quantile(x, shares, method="nearest"))
        for name, x in varied.items()
    }
