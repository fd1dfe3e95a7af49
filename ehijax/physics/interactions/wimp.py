"""The dark-matter particle."""

from typing import Any

from ehijax.core.arrays import Scalar
from ehijax.core.pytree import Pytree, is_traced
from ehijax.errors import InputError
from ehijax.physics.fields import inner, parameter
from ehijax.physics.interactions.base import checked_fields
from ehijax.physics.interactions.spin_independent import SpinIndependent


class Wimp(Pytree):
    """A dark-matter particle.

    Attributes:
        mass: [GeV].
        delta: mass of the outgoing minus the incoming state [keV]; positive is endothermic.
        interaction: an `Interaction`, or a function with the arguments of its `__call__`.
        excited: the share of the halo that is in the heavier state, and so scatters with −δ.

    >>> ehi.Wimp(3.5, delta=-50.0, interaction=ehi.SpinIndependent(-0.8)).description()
    'm = 3.5 GeV, delta = -50 keV, SpinIndependent(fn_fp=-0.8)'
    """

    mass: Scalar = parameter(
        unit="GeV", label="$m$", help="its mass; required unless it is varied", log=True
    )
    delta: Scalar = parameter(
        default=0.0,
        unit="keV",
        label=r"$\delta$",
        help="the mass splitting; negative is exothermic",
    )
    interaction: Any = inner(default=SpinIndependent())
    excited: Any = parameter(
        default=None,
        kw_only=True,
        label="$f_*$",
        help="the share in the heavier state, which scatters with -delta",
        optional=True,
    )

    def __post_init__(self) -> None:
        self._set(**checked_fields(self))
        if self.excited is None or is_traced(self.excited):
            return
        if self.excited > 1:
            raise InputError(f"excited is a share from 0 to 1, not {self.excited:g}")
        if self.excited and not is_traced(self.delta) and self.delta < 0:
            raise InputError("with excited, delta is the splitting itself; give it as positive")

    def readable_mass(self) -> tuple[Scalar, str]:
        """The mass and its unit: MeV below 0.1 GeV, and for electrons below 1 GeV."""
        is_light = self.mass < (0.1 if self.interaction.signal == "nuclear" else 1.0)
        return (1e3 * self.mass, "MeV") if is_light else (self.mass, "GeV")

    def description(self) -> str:
        """The WIMP in a few words."""
        mass = "" if self.mass is None else "m = {:g} {}, ".format(*self.readable_mass())
        delta = f"delta = {self.delta:g} keV, " if self.delta else ""
        excited = f"excited = {self.excited:g}, " if self.excited else ""
        return mass + delta + excited + self.interaction.description()
