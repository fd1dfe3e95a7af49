"""What the interactions share whose signal is an electron: a table for each element."""

import abc
from typing import Any, ClassVar

from ehijax.errors import InputError
from ehijax.physics.electrons.sources import default_table, load_table
from ehijax.physics.electrons.table import ElectronTable
from ehijax.physics.interactions.base import Interaction
from ehijax.physics.nuclei import Nuclei


class Electronic(Interaction, abc.ABC):
    """Base class of those. Each has the field `tables`, which it loads, and keeps as pairs."""

    signal: ClassVar[str] = "electronic"
    is_migdal: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        given: Any = vars(self)["tables"]
        screened = vars(self).get("screening", "none") != "none"

        def loaded(element: str, source: Any) -> ElectronTable:
            if isinstance(source, ElectronTable):
                if source.remark.endswith(", unscreened" if screened else ", screened"):
                    return loaded(element, source.source)
                return source
            return load_table(element, source, self.is_migdal, screened)

        self._set(tables=tuple((element, loaded(element, source)) for element, source in given))
        if screened and not any(x.remark.endswith(", screened") for _, x in vars(self)["tables"]):
            raise InputError("screening is for the form factors of QEdark and QCDark; remove it")

    def table_for(self, nuclei: Nuclei) -> ElectronTable:
        """The table of the element of these `nuclei`."""
        element = nuclei.names[0].partition("-")[0]
        return dict(vars(self)["tables"]).get(element) or default_table(element, self.is_migdal)

    def require_data(self, nuclei: Nuclei) -> None:
        self.table_for(nuclei)
        super().require_data(nuclei)

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        """Which table this element has."""
        table, element = self.table_for(nuclei), nuclei.names[0].partition("-")[0]
        return (f"The table of {element} is {table}: {table.remark}.",)

    def settings(self) -> dict[str, Any]:
        found = super().settings()
        tables = {element: str(table) for element, table in found.pop("tables")}
        return found | ({"tables": tables} if tables else {})

    def _shown(self) -> dict[str, Any]:
        shown = {name: x for name, x in super()._shown().items() if x is not None}
        tables = {element: table.source for element, table in shown.pop("tables", ())}
        return shown | ({"tables": tables} if tables else {})
