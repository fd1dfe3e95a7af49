"""Checks on the arguments of any rate."""

from typing import TypeVar

import jax
import numpy as np

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import tracing
from ehijax.core.pytree import copied, is_traced
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError, blaming
from ehijax.physics import sun
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.electronic import Electronic
from ehijax.physics.interactions.frozen import code_of, frozen, has_users_code, thawed
from ehijax.response.capture import Capture

Speeds = TypeVar("Speeds", bound=Values | Scalar)


def frozen_for(wimp: Wimp, *detectors: Detector, lasting: bool = False) -> Wimp:
    """`wimp` frozen for the `detectors`, if it has their nuclear data."""
    for detector in detectors:
        if not isinstance(detector, Detector):
            raise InputError(f"give one detector, from load_detector, not {detector!r:.40}")
    if not isinstance(wimp, Wimp):
        raise InputError(f"wimp must be a Wimp, such as Wimp(mass=9.0), not {wimp!r:.40}")
    elements, plain = [x for d in detectors for x in d.nuclei], copied(thawed(wimp))
    for detector in detectors:
        _require_visible(detector, plain)
    for nuclei in elements:
        plain.interaction.require_data(nuclei)
    found = frozen(wimp if code_of(wimp) else plain, elements, lasting)
    if any(isinstance(x, Telescope) for x in detectors) and not (tracing() or is_traced(found)):
        _require_capture(found)
    return found


def _require_capture(wimp: Wimp) -> None:
    """Refuse a `wimp` whose capture in the Sun cannot be computed."""
    if wimp.mass > sun.HEAVIEST:
        raise InputError(f"capture in the Sun holds up to {sun.HEAVIEST:g} GeV; lower the mass")
    if code_of(wimp) and any(np.isnan(x.root).any() for x in Capture(wimp).states):
        raise InputError(
            "the interaction gives a negative or undefined rate in the Sun, where speeds exceed"
            " 1,400 km/s and recoils reach many MeV; correct its formula"
        )


def _require_soft_electrons(detector: Detector, interaction: Electronic) -> None:
    """Refuse a default table for a `detector` that counts only where relativity matters."""
    for element in detector.elements:
        name = element.name.partition("-")[0]
        is_default = name not in dict(vars(interaction)["tables"])
        if is_default and response_for(detector.resolution, detector, element).counted()[0] > 1.0:
            raise InputError(
                f"{detector.name} counts only above 1 keV, where the default table of {name} is not"
                " relativistic and gives several times too little; to use it anyway, give"
                f' tables={{"{name}": "coulomb"}} or --table {name}=coulomb'
            )


def _require_visible(detector: Detector, wimp: Wimp) -> None:
    """Refuse a `detector` of the other kind of recoils, and what no electronic process serves."""
    own = wimp.interaction
    inside = jax.tree.leaves(own, is_leaf=lambda x: x is not own and isinstance(x, Electronic))
    for part in (x for x in inside if isinstance(x, Electronic)):
        raise InputError(f"{type(part).__name__} cannot stand inside another; put it outermost")
    if detector.signal != own.signal:
        remedy = "choose a detector of electrons, such as xenon10-s2"
        if own.signal == "nuclear":
            remedy = "use ElectronScattering or Migdal: --interaction electron, or --migdal"
        raise InputError(
            f"{detector.name} sees {detector.signal} recoils, but {own.description()} gives"
            f" {own.signal} ones, and the two cannot be joined or compared; {remedy}"
        )
    if not isinstance(own, Electronic):
        return
    with blaming(detector.name):
        tables = [own.table_for(x.nuclei) for x in detector.elements]
    if not own.is_migdal and not is_traced(detector):
        _require_soft_electrons(detector, own)
    if not is_traced(wimp.delta) and wimp.delta < 0:
        raise InputError("electrons from exothermic scattering are not covered; give delta >= 0")
    if (
        own.is_migdal
        and tables
        and not is_traced(wimp, detector)
        and has_users_code(jax.tree.structure(wimp))
    ):
        nuclei = jax.tree.map(lambda x: x[:, None], detector.elements[0].nuclei)
        recoil = np.full((1, 1), 1e-3 * (wimp.mass / (wimp.mass + 100)) ** 2)
        v = 300 * np.sqrt([[1.0, 2.0, 3.0]])
        with jax.ensure_compile_time_eval():
            rates = np.asarray(own(recoil, v, nuclei, wimp) * v**2).sum(axis=0)
        if abs(np.diff(rates, 2)[0]) > 1e-6 * np.abs(rates).max():
            raise InputError(
                "Migdal needs v^2 dsigma/dE to be linear in v^2; choose another interaction"
            )


def checked_v_max(v_max: Scalar) -> Scalar:
    """The speed at which a given halo is cut."""
    return non_relativistic("v_max", checks.scalar("v_max", v_max, "positive"))


def non_relativistic(name: str, v: Speeds) -> Speeds:
    """The speeds `v`, refused from a tenth of c upwards."""
    if not is_traced(v) and np.max(v) >= LIGHT_SPEED / 10:
        raise InputError(f"{name} must be far below c, not {np.max(v):g}; give it in km/s")
    return v
