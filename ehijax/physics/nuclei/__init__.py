"""Target nuclei: what a target is made of, its isotopes, and their spins and form factors."""

from ehijax.physics.nuclei.abundances import isotopes
from ehijax.physics.nuclei.model import Nuclei
from ehijax.physics.nuclei.spins import SPIN_DATA, SpinData
from ehijax.physics.nuclei.targets import species, target_fractions

__all__ = ["SPIN_DATA", "Nuclei", "SpinData", "isotopes", "species", "target_fractions"]
