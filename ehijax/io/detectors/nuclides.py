"""The nuclei of a detector file's target, with the nuclear data that it gives, and back."""

from collections.abc import Iterable
from typing import Any

from ehijax.errors import InputError, blaming, unknown
from ehijax.io.detectors.schema import Document, Nuclide
from ehijax.physics.nuclei import Nuclei, SpinData, isotopes, target_fractions
from ehijax.physics.nuclei.abundances import nucleons
from ehijax.physics.nuclei.tables import NuclearTable, own_table


def read_nuclei(document: Document) -> dict[str, Nuclei]:
    """The isotopes of each element of the target."""
    fractions = target_fractions(document.target)
    plain = {name: isotopes(name, share, {}) for name, share in fractions.items()}
    names = [name for group in plain.values() for name in group.names]
    spins, tables = {}, []
    for name, given in document.nuclides.items():
        if name not in names:
            raise unknown("nuclide of the target", name, names)
        if data := _spin_data(name, given):
            spins[name] = data
        if table := _table(name, given):
            tables.append(table)
    return {name: isotopes(name, share, spins, tables) for name, share in fractions.items()}


def write_nuclides(elements: Iterable[Nuclei]) -> dict[str, dict[str, Any]]:
    """The section [nuclides]: all spin data, and the responses that are not built in."""
    section: dict[str, dict[str, Any]] = {}
    for nuclei in elements:
        section |= {name: data._asdict() for name, data in nuclei.known_spins().items()}
        for table in nuclei.tables:
            section.setdefault(table.nuclide, {}).update(
                spin=table.spin,
                responses=table.polynomials(),
                oscillator_length=table.length,
                source=table.source,
            )
    return section


def _spin_data(name: str, given: Nuclide) -> SpinData | None:
    values = {key: getattr(given, key) for key in SpinData._fields}
    absent = [key for key, value in values.items() if value is None]
    if given.responses and len(absent) == len(values) - 1:
        return None
    if not given.spin:
        raise InputError(
            f"nuclides.{name}.spin must be greater than 0; with 0, give only responses"
        )
    if absent:
        raise InputError(f"nuclides.{name}.{absent[0]} is missing; add it")
    return SpinData(**values)


def _table(name: str, given: Nuclide) -> NuclearTable | None:
    with blaming(f"nuclides.{name}"):
        if given.responses:
            (protons, _), length = nucleons(name), given.oscillator_length
            return own_table(name, protons, given.spin, length, given.responses, given.source)
        if given.oscillator_length is not None:
            raise InputError("oscillator_length belongs to the responses; add them, or remove it")
    return None
