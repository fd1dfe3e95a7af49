"""What the keys of a detector file need to know of each other."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from ehijax.io.detectors.account import Account
from ehijax.io.detectors.schema import TableFile

if TYPE_CHECKING:
    from ehijax.io.detectors.reader import Reader


@dataclasses.dataclass(frozen=True)
class Context:
    """The setting in which one detector's keys are read.

    Attributes:
        folder: where relative paths begin.
        unit: that of the detector's observable.
        exposure: [kg day], which turns a rate into events.
        is_quenched: whether the observable differs from the recoil energy.
        takes_options: whether the user could have given options with the file's name.
    """

    folder: Path
    unit: str
    exposure: float
    account: Account
    is_quenched: bool
    takes_options: bool = True

    def path(self, source: TableFile) -> Path:
        """Where a table lies. Its name may have been written on Windows."""
        return self.folder / source.file.replace("\\", "/")

    @property
    def tables(self) -> "Reader":
        """The reader of tables. Its patterns are slow to compile, and many files name no table."""
        from ehijax.io.detectors.reader import Reader

        return Reader(**vars(self))
