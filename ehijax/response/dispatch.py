"""Which scattering process a WIMP has, and which response a detector. Others register here."""

import functools

from ehijax.core.host import to_host
from ehijax.core.pytree import static
from ehijax.detectors.model import Element
from ehijax.errors import InputError
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.interactions.electronic import Electronic
from ehijax.physics.nuclei import Nuclei
from ehijax.response.ionisation import ElectronRecoil, MigdalEffect
from ehijax.response.nuclear_recoil import NuclearRecoil
from ehijax.response.process import Process
from ehijax.response.two_states import TwoStates


class Atoms(Nuclei):
    """An element of a detector that sees only part of each shell's binding: `Element.refill`."""

    refill: tuple[tuple[str, float], ...] = static(default=())


def target_of(element: Element) -> Nuclei:
    """What a process needs of an `element`."""
    nuclei = to_host(element.nuclei)
    return Atoms(**vars(nuclei), refill=element.refill) if element.refill else nuclei


@functools.singledispatch
def process_for(interaction: Interaction, wimp: Wimp, nuclei: Nuclei) -> Process:
    """How a `wimp` with this kind of `interaction` scatters in one element."""
    return (NuclearRecoil if wimp.excited is None else TwoStates)(wimp, nuclei)


@process_for.register
def _ionisation(interaction: Electronic, wimp: Wimp, nuclei: Nuclei) -> Process:
    if wimp.excited is not None:
        raise InputError("electrons from exothermic scattering are not covered; remove excited")
    table, refill = interaction.table_for(nuclei), dict(getattr(nuclei, "refill", ()))
    offset = tuple(map(refill.get, table.shells, table.binding))
    return (MigdalEffect if interaction.is_migdal else ElectronRecoil)(wimp, nuclei, table, offset)
