"""The inputs of a result in words: for its title, and for its notes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ehijax.core.arrays import Scalar
from ehijax.core.host import to_host
from ehijax.core.notes import General
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.matrix import Matrix
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.telescope import Telescope
from ehijax.likelihood.model import Likelihood
from ehijax.physics.halo_family import Family
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.base import AUTO, Conventions
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.trust import BEST
from ehijax.physics.parameters import without
from ehijax.physics.sun import solar_nuclei
from ehijax.profile.limit_methods import by_likelihood
from ehijax.response.dispatch import process_for, target_of
from ehijax.response.sampling import USUAL_V_MAX

#: A response that ends above this share of its peak was cut short.
_STILL_LARGE = 0.1


def describe_wimp(wimp: Wimp, varied: tuple[str, ...] = ()) -> str:
    """The WIMP in a few words, such as "m = 9 GeV, SpinIndependent(fn_fp=1)", less the `varied`."""
    return without(wimp, varied).description()


def describe_inputs(likelihood: Likelihood, varied: tuple[str, ...] = ()) -> str:
    """The detectors and the WIMP in one line."""
    names = " + ".join(detector.name for detector in likelihood.detectors)
    return f"{names} ({describe_wimp(likelihood.wimp, varied)})"


def conventions_of(wimps: Sequence[Wimp], detectors: Sequence[Detector]) -> Conventions:
    """Those of some `wimps` that differ in their numbers, with the nuclear model of each target."""

    def model_of(nuclei: Nuclei) -> str:
        return " or ".join(dict.fromkeys(x.interaction.model_for(nuclei) for x in wimps))

    models = {
        f"{element.name} in {detector.name}" if len(detector.elements) > 1 else detector.name: (
            model_of(element.nuclei)
        )
        for detector in detectors
        for element in detector.elements
    }
    if any(isinstance(x, Telescope) for x in detectors):
        models["the Sun"] = model_of(solar_nuclei())
    users: dict[str, list[str]] = {}
    for target, model in models.items():
        users.setdefault(model, []).append(target)
    words = (x if len(users) == 1 else f"{x} for {' and '.join(own)}" for x, own in users.items())
    stated = wimps[0].interaction.conventions()
    return stated._replace(nuclear_model="; ".join(words) or stated.nuclear_model)


def detector_notes(detector: Detector, wimp: Wimp, v_max: Scalar = USUAL_V_MAX) -> tuple[str, ...]:
    """What every result must say that uses this `detector` for this `wimp`, up to `v_max`."""
    if isinstance(detector, Telescope):
        return detector.notes
    of_model = (
        note
        for element in detector.elements
        for note in wimp.interaction.model_notes(
            element.nuclei, _recoils(detector, element, wimp, v_max)
        )
    )
    of_process = (
        note
        for element in detector.elements
        for note in to_host(process_for(wimp.interaction, wimp, target_of(element))).notes(
            response_for(detector.resolution, detector, element).counted(), float(v_max)
        )
    )
    return (
        *detector.notes,
        *asimov_note(detector),
        *of_process,
        *_chosen_tables(detector, wimp),
        *of_model,
        *_cut_short(detector, wimp, v_max),
    )


def _chosen_tables(detector: Detector, wimp: Wimp) -> Iterator[str]:
    """A note for each element to which the default nuclear model gives a shell model."""
    is_auto = wimp.interaction.conventions().nuclear_model == AUTO
    for element in detector.elements if is_auto else ():
        if (model := wimp.interaction.model_for(element.nuclei)) in BEST.values():
            yield f"{element.name} takes the shell model {model} where the simple one is off."


def _cut_short(detector: Detector, wimp: Wimp, v_max: Scalar) -> tuple[str, ...]:
    """A note if the WIMP gives recoils beyond a response matrix that has not fallen off."""
    if not isinstance(matrix := detector.resolution, Matrix):
        return ()
    end, efficiency = float(matrix.energies[-1]), np.asarray(matrix.efficiency)
    highest = _recoils(detector, detector.elements[0], wimp, v_max)[1]
    if highest < end or efficiency[-1] < _STILL_LARGE * efficiency.max():
        return ()
    return (
        f"The response of {detector.name} ends at {end:g} keV, where it is still"
        f" {efficiency[-1]:.2g}; the recoils of this WIMP beyond it are not counted.",
    )


def asimov_note(detector: Detector) -> tuple[str, ...]:
    """What must be said of a `detector` whose data are the expected ones."""
    note = (
        f"{detector.name} has Asimov data, the expected ones. They give the median result only"
        " where chi-square holds; with few events, or near a bound, check it with toys."
    )
    return (note,) if detector.asimov else ()


def likelihood_notes(likelihood: Likelihood) -> tuple[str, ...]:
    """What every result must say of how this `likelihood` treats the data."""
    family = likelihood.family and (
        f"The family is {likelihood.family.description()}.",
        General(
            "Delta L is from the family's own best fit, so a wider one need not hold its ranges."
        ),
    )
    unmodelled = (
        f"{detector.name} has no background model: its events are treated conservatively, as an"
        " upper bound on the signal."
        for detector in likelihood.detectors
        if (data := detector.data.for_likelihood()).background is None and len(data)
    )
    return tuple(filter(None, (*(family or ()), *unmodelled)))


def timeless_note(detectors: Sequence[Detector]) -> tuple[str, ...]:
    """What a result on halos without time must say of the `detectors` that give theirs."""
    timed = [x for x in detectors if x.live or x.dates]
    if not (names := ", ".join(dict.fromkeys(x.name for x in timed))):
        return ()
    what = "dates and live time" if any(x.dates for x in timed) else "dates of the live time"
    return (f"These halos have no time, so the {what} of {names} are not used.",)


def halo_name(likelihood: Likelihood) -> str:
    """What a result calls a halo that this `likelihood` allows, after "any" or "every"."""
    return likelihood.basis.halo_name + " of the family" * (likelihood.family is not None)


def describe_halo(halo: Halo | Family | None) -> str:
    """A halo or a family in a title. None stands for a function."""
    if isinstance(halo, Family):
        return halo.description()
    return "a given halo" if halo is None else halo.noun


def halo_label(halo: Halo | Family | None) -> str:
    """The same over a plot."""
    return halo.label() if isinstance(halo, Family) else describe_halo(halo).partition(" ")[2]


def describe_limits(against: Sequence[Detector], cl: Scalar, method: str | None) -> str:
    """Null experiments in a title, after "that"."""
    joint = by_likelihood(against, method)
    solar = [x for x in against if isinstance(x, Telescope)]
    capped = [x for x in against if x not in joint and x not in solar]
    level = f"{100 * cl:.4g}% CL limits"
    groups: dict[str, Sequence[Detector]] = {level: capped, "limits": solar, "data": joint}
    return " and ".join(
        f"the {kind} of {', '.join(d.name for d in group)}"
        for kind, group in groups.items()
        if group
    )


def joint_note(against: Sequence[Detector] | None, method: str | None) -> tuple[str, ...]:
    """Which statement is made of the null experiments that enter by their likelihood, if any do."""
    if not (names := " and ".join(x.name for x in by_likelihood(against or (), method))):
        return ()
    return (
        f"The likelihood of {names} is fitted jointly with the signal's, in place of a limit:"
        " Delta L is the joint minimum less the separate ones, and is no p-value.",
    )


def cut_note(halo: Halo, v_max: Scalar | None) -> tuple[str, ...]:
    """A note if `v_max` leaves out the fastest WIMPs of a `halo`."""
    end = float(halo.fastest)
    if v_max is None or float(v_max) >= end:
        return ()
    return (f"The halo is cut at v_max = {v_max:g} km/s, below its end at {end:g} km/s.",)


def _recoils(
    detector: Detector, element: Element, wimp: Wimp, v_max: Scalar
) -> tuple[float, float]:
    """The ends of the recoils [keV] that the WIMP can give and that, unsmeared, are counted."""
    counted = response_for(detector.resolution, detector, element).counted()
    process = to_host(process_for(wimp.interaction, wimp, target_of(element)))
    lows, highs = process.energy_range(np.full(1, v_max, float))
    if not (reached := highs > lows).any():
        return float(counted[0]), float(counted[0])
    low, high = np.clip([lows[reached].min(), highs[reached].max()], *counted)
    return float(low), float(high)


def level_names(result: Any, covers: bool | None = None) -> list[str]:
    """Each level of a `result` with `cl` and `delta_l`: such as "68%" if it `covers`, else ΔL."""
    if not (result.covers if covers is None else covers):
        return [f"Delta L {level:.4g}" for level in result.delta_l]
    cl = np.asarray(result.cl)
    for digits in range(5):
        names = [f"{level:.{digits}%}" for level in cl]
        if len(set(names)) == len(cl) and not any(x.startswith("100") for x in names):
            return names
    return [f"Delta L {level:.10g}" for level in result.delta_l]


def level_headers(result: Any) -> list[str]:
    """`level_names`, or numbers if two of them are the same."""
    names = level_names(result)
    return names if len(set(names)) == len(names) else [f"level {n}" for n in range(len(names))]


def level_note(result: Any, origin: str = "the best fit") -> str:
    """Where the levels of a `result` with `delta_l` and `toys` come from."""
    if result.toys:
        return f"The levels are set by {result.toys} toys at each value tested."
    note = f"The levels of Delta L are from {origin}, and are no confidence levels"
    return f"{note}." if result.against else f"{note}; cl=0.9 sets one by toys."
