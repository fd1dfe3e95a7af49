"""The Migdal effect: an atom is ionised as its nucleus recoils (arXiv:1707.07258)."""

from typing import Any, ClassVar

from ehijax.physics.fields import inner, tables
from ehijax.physics.interactions.base import Conventions, Declaration, Grid, Interaction
from ehijax.physics.interactions.electronic import Electronic
from ehijax.physics.interactions.spin_independent import SpinIndependent
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class Migdal(Electronic):
    """The electrons that a `nuclear` interaction frees in xenon, argon or germanium.

    σ_ref and η̃ are those of that interaction, whose v² dσ/dE must be linear in v². The recoil's own
    signal is left out.

    Attributes:
        tables: for each element, the path of a file in the layout of wimprates. The default, "ibe",
            needs the extra `electrons`. It has every shell but germanium's valence electrons.
            "ibe-partial" keeps xenon to n = 3 and 4, as wimprates does.

    >>> ehi.Wimp(0.3, interaction=ehi.Migdal(ehi.SpinIndependent())).description()
    'm = 300 MeV, Migdal(nuclear=SpinIndependent(fn_fp=1))'
    """

    declaration = Declaration(name="migdal", label="Migdal effect", switch="take the Migdal effect")
    is_migdal: ClassVar[bool] = True

    nuclear: Interaction = inner(default=SpinIndependent())
    tables: Any = tables()

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        """That of the nuclear interaction, from which the process makes the electrons' spectrum."""
        return self.nuclear(recoil, v, nuclei, wimp)

    def symbol(self) -> str:
        return self.nuclear.symbol()

    def conventions(self) -> Conventions:
        """Those of the nuclear interaction."""
        return self.nuclear.conventions()
