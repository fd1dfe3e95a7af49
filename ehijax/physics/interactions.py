"""WIMP–nucleus cross sections, each divided by its reference cross section σ_ref."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ehijax.core import checks
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Leaf, Pytree, static
from ehijax.errors import InputError
from ehijax.physics import kinematics
from ehijax.physics.constants import GEV_PER_KEV, HBAR_C, LIGHT_SPEED, PROTON_MASS
from ehijax.physics.nuclei import Nuclei


class Interaction(Pytree):
    """Base class of interactions. A subclass is a frozen dataclass whose fields can be fitted."""

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        """(dσ/dE_R) / σ_ref [1/keV] at a recoil energy [keV] and a speed [km/s].

        The arguments broadcast against each other. The value is used only where the kinematics
        allow the recoil, but must be finite everywhere.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__")


class SpinIndependent(Interaction):
    """Contact scattering off all nucleons coherently; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · [Z + (A − Z) f_n/f_p]² F², with the Helm form factor
    (arXiv:1507.03902, section 2).
    """

    fn_fp: Leaf = 1.0

    def __post_init__(self) -> None:
        self._set(fn_fp=checks.scalar("fn_fp", self.fn_fp, "any"))

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        charge = nuclei.z + (nuclei.a - nuclei.z) * self.fn_fp
        return charge**2 * nuclei.helm(recoil) * _contact(v, nuclei, wimp)


class SpinDependent(Interaction):
    """Contact scattering off the nuclear spin; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · 4(J + 1)/3J · (⟨S_p⟩ + ⟨S_n⟩ a_n/a_p)² F², with the Gaussian form
    factor F² = exp(−q²R²/4), R = 0.92 A^⅓ + 2.68 − 0.78 √((A^⅓ − 3.8)² + 0.2) fm, as in
    CoddsDM (github.com/Andreea-G/Codds_DarkMatter).
    """

    an_ap: Leaf = 1.0

    def __post_init__(self) -> None:
        self._set(an_ap=checks.scalar("an_ap", self.an_ap, "any"))

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        data = nuclei.spin_data
        spin = 4 * _spin_factor(nuclei) * (data.proton_spin + self.an_ap * data.neutron_spin) ** 2
        size = jnp.cbrt(nuclei.a)
        radius = 0.92 * size + 2.68 - 0.78 * jnp.sqrt((size - 3.8) ** 2 + 0.2)
        q = kinematics.momentum_transfer(recoil, nuclei.mass) / HBAR_C
        return spin * jnp.exp(-((q * radius) ** 2) / 4) * _contact(v, nuclei, wimp)


class FiniteMediator(Interaction):
    """A `contact` interaction carried by a mediator of mass `mediator_mass` [GeV].

    The contact cross section times (m² / (m² + q²))². σ_ref is that of `contact`, and so holds at
    q = 0. Fornengo, Panci and Regis study such forces in arXiv:1108.4661.
    """

    mediator_mass: Leaf
    contact: Any = SpinIndependent()

    def __post_init__(self) -> None:
        self._set(
            mediator_mass=checks.scalar("mediator_mass", self.mediator_mass, "positive"),
            contact=_as_interaction("contact", self.contact),
        )

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        q = kinematics.momentum_transfer(recoil, nuclei.mass)
        return self.contact(recoil, v, nuclei, wimp) / (1 + (q / self.mediator_mass) ** 2) ** 2


class Millicharge(Interaction):
    """Rutherford scattering of a charge εe; σ_ref = 2πα²ε²/m_p².

    dσ/dE = σ_ref m_p² Z² F² / (m_T v² E²), with the Helm form factor and no screening by the
    atom's electrons. It is the long-range limit of `FiniteMediator` (arXiv:1108.4661) with f_n = 0.
    A charge cannot change a particle's mass, so δ ≠ 0 stands for a very light dark photon.
    """

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        coulomb = (PROTON_MASS * nuclei.z / recoil) ** 2 / (nuclei.mass * GEV_PER_KEV)
        return coulomb * nuclei.helm(recoil) * (LIGHT_SPEED / v) ** 2


class MagneticDipole(Interaction):
    """A spin-½ WIMP with magnetic moment λ, from (λ/2) χ̄σ^μν χ F_μν; σ_ref = αλ².

    dσ/dE = σ_ref/v² · [Z² ((v² − v_min²)/E + m_T/2m²) + (J + 1)/3J · λ̂² m_T/m_p²] F², where λ̂ is
    the nuclear moment in magnetons. Both terms take the Helm form factor. The model is studied by
    Del Nobile et al., arXiv:1401.4508, and for δ ≠ 0 by Chang, Weiner and Yavin, arXiv:1007.4200.
    """

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        electric = _transverse_squared(recoil, v, nuclei, wimp) / recoil
        electric += GEV_PER_KEV * nuclei.mass / (2 * wimp.mass**2)
        magnetic = GEV_PER_KEV * nuclei.mass * _magnetic_squared(nuclei)
        return (nuclei.z**2 * electric + magnetic) * nuclei.helm(recoil) * (LIGHT_SPEED / v) ** 2


class Anapole(Interaction):
    """A Majorana WIMP with the coupling (g/2Λ²) χ̄γ^μγ⁵χ ∂^νF_μν; σ_ref = 2μ_p²αg²/Λ⁴.

    dσ/dE = σ_ref m_T/(μ_p²v²) · [Z² (v² − v_min² + δ²/q²) + (J + 1)/3J · λ̂² q²/2m_p²] F², where λ̂
    is the nuclear moment in magnetons. Both terms take the Helm form factor. The elastic model is
    studied by Del Nobile et al., arXiv:1401.4508.
    """

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        # The spin couples to the mean of the relative velocities before and after, which has
        # the component δ/q along q.
        along = GEV_PER_KEV * wimp.delta**2 / (2 * nuclei.mass * recoil)
        electric = nuclei.z**2 * (_transverse_squared(recoil, v, nuclei, wimp) + along)
        magnetic = GEV_PER_KEV * nuclei.mass * recoil * _magnetic_squared(nuclei)
        return 2 * (electric + magnetic) * nuclei.helm(recoil) * _contact(v, nuclei, wimp)


class _Function(Interaction):
    """A plain function as an interaction."""

    function: Callable[..., Array] = static()

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: "Wimp") -> Array:
        return self.function(recoil, v, nuclei, wimp)


class Wimp(Pytree):
    """A dark-matter particle.

    Attributes:
        mass: [GeV].
        delta: mass of the outgoing minus the incoming state [keV]; positive is endothermic.
        interaction: an `Interaction`, or a function with the arguments of its `__call__`.
    """

    mass: Leaf
    delta: Leaf = 0.0
    interaction: Any = SpinIndependent()

    def __post_init__(self) -> None:
        self._set(
            interaction=_as_interaction("interaction", self.interaction),
            mass=checks.scalar("mass", self.mass, "positive"),
            delta=checks.scalar("delta", self.delta, "any"),
        )


def _as_interaction(name: str, given: Any) -> Interaction:
    if isinstance(given, type) or not callable(given):
        raise InputError(
            f"{name} must be an instance such as SpinIndependent(), or a function of"
            f" (recoil, v, nuclei, wimp), not {given!r}"
        )
    return given if isinstance(given, Interaction) else _Function(given)


def _contact(v: Array, nuclei: Nuclei, wimp: Wimp) -> Array:
    """m_T / (2μ_p²v²) [1/keV]."""
    mu = kinematics.reduced_mass(wimp.mass, PROTON_MASS)
    return GEV_PER_KEV * nuclei.mass / (2 * mu**2) * (LIGHT_SPEED / v) ** 2


def _transverse_squared(recoil: Array, v: Array, nuclei: Nuclei, wimp: Wimp) -> Array:
    """(v² − v_min²) / c²."""
    lowest = kinematics.minimum_speed(recoil, wimp.mass, nuclei.mass, wimp.delta)
    return (v**2 - lowest**2) / LIGHT_SPEED**2


def _spin_factor(nuclei: Nuclei) -> Array:
    """(J + 1) / 3J, and zero without spin."""
    return safe_divide(nuclei.spin_data.spin + 1, 3 * nuclei.spin_data.spin)


def _magnetic_squared(nuclei: Nuclei) -> Array:
    """(J + 1)/3J · λ̂²/m_p² [1/GeV²]."""
    return _spin_factor(nuclei) * (nuclei.spin_data.magnetic_moment / PROTON_MASS) ** 2
