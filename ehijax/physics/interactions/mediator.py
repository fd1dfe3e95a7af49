"""A contact interaction carried by a mediator of finite mass."""

from ehijax.core.arrays import Scalar
from ehijax.physics import kinematics
from ehijax.physics.fields import inner, parameter
from ehijax.physics.interactions.base import Conventions, Declaration, Grid, Interaction
from ehijax.physics.interactions.spin_independent import SpinIndependent
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class FiniteMediator(Interaction):
    """A `contact` interaction carried by a mediator of mass `mediator_mass` [GeV].

    The contact cross section times (m² / (m² + q²))². σ_ref is that of `contact`, and so holds at
    q = 0. Fornengo, Panci and Regis study such forces in arXiv:1108.4661.

    >>> ehi.FiniteMediator(0.01, ehi.SpinDependent())
    FiniteMediator(mediator_mass=0.01, contact=SpinDependent())
    """

    declaration = Declaration(
        name="finite-mediator",
        label="",
        sigma_ref="that of the contact interaction, at q = 0",
    )

    mediator_mass: Scalar = parameter(
        unit="GeV", label=r"$m_\phi$", help="the mass of a mediator, in place of contact", log=True
    )
    contact: Interaction = inner(default=SpinIndependent())

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        q = kinematics.momentum_transfer(recoil, nuclei.mass)
        return self.contact(recoil, v, nuclei, wimp) / (1 + (q / self.mediator_mass) ** 2) ** 2

    def symbol(self) -> str:
        return self.contact.symbol()

    def conventions(self) -> Conventions:
        """Those of the contact interaction, at q = 0."""
        inside = self.contact.conventions()
        return inside._replace(sigma_ref=f"{inside.sigma_ref}, at q = 0")
