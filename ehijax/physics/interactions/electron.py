"""Scattering on the electrons of atoms and crystals."""

from typing import Any, ClassVar

from ehijax.core.arrays import Scalar
from ehijax.errors import InputError
from ehijax.physics.fields import choice, parameter, tables
from ehijax.physics.interactions.base import Declaration, Grid
from ehijax.physics.interactions.electronic import Electronic
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class ElectronScattering(Electronic):
    """WIMP–electron scattering. σ_ref, and so η̃, holds the cross section σ_e at q = αm_e.

    Attributes:
        mediator_mass: [GeV]; None is a contact interaction, and 0 a massless mediator.
        tables: for each element, a path or a name. Xenon and argon have "coulomb" by default, and
            xenon "essig" with the extra `electrons`. Silicon and germanium have no default: give
            a file of QCDark, QEdark or DarkELF, or for a rough look at silicon "lindhard".
        screening: "thomas-fermi" screens the form factors of QEdark and QCDark.

    >>> wimp = ehi.Wimp(0.1, interaction=ehi.ElectronScattering())
    >>> limit = ehi.cross_section_limit(ehi.load_detector("xenon10-s2"), wimp, ehi.StandardHalo())
    >>> print(f"{limit:.1g}")
    5e-38
    """

    declaration = Declaration(
        name="electron",
        label="electron scattering",
        word="electron",
        sigma_ref="the WIMP-electron cross section at q = alpha m_e",
        nuclear_model="none",
        symbol=r"\sigma_e",
    )
    is_migdal: ClassVar[bool] = False

    mediator_mass: Scalar | None = parameter(
        default=None,
        unit="GeV",
        label=r"$m_\phi$",
        help="the mass of a mediator, in place of contact",
        log=True,
        optional=True,
    )
    tables: Any = tables()
    screening: str = choice("none", "thomas-fermi", help="of a crystal's form factor")

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        raise InputError(
            "ElectronScattering gives no nuclear recoil; use it as the interaction itself"
        )
