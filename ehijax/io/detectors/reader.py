"""Events, curves and bins from the tables that a detector file names."""

import dataclasses
import itertools
import math
import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ehijax.errors import InputError
from ehijax.io.detectors.labels import BinOrder
from ehijax.io.detectors.schema import BinsFile, TableFile
from ehijax.tables import names, series
from ehijax.tables.account import Account
from ehijax.tables.axis import between_centres, filled, in_order, read_axis, read_energies
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.prose import other_normalisation
from ehijax.tables.quantities import Dimension
from ehijax.tables.tables import TextTable
from ehijax.tables.text import read_text
from ehijax.tables.uncertainties import own_errors, read_errors
from ehijax.tables.values import Column, Wanted, in_range, read_column


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads the tables of one detector, and holds what its keys need to know of each other.

    Attributes:
        folder: where relative paths begin.
        unit: that of the detector's observable.
        exposure: [kg day], which turns a rate into events.
        is_quenched: whether the observable differs from the recoil energy.
        verbatim: whether curves are taken as they stand, neither thinned nor doubted.
        takes_options: whether the user could have given options with the file's name.
        data: further folders to look in.
        download: where the files come from, if the user must fetch them.
        order: that of the bins, as the files that were read so far have it.
    """

    folder: Path
    unit: str
    exposure: float
    account: Account
    is_quenched: bool
    verbatim: bool
    takes_options: bool = True
    data: tuple[Path, ...] = ()
    download: str | None = None
    order: BinOrder = dataclasses.field(default_factory=BinOrder)

    def path(self, source: TableFile) -> Path:
        """Where a table lies. Its name may have been written on Windows."""
        name = source.file.replace("\\", "/")
        for folder in (self.folder, *self.data):
            if os.path.exists(folder / name):  # noqa: PTH110 (Path.exists raises for long names)
                return folder / name
        if self.download is None:
            return self.folder / name
        where = f"in {self.data[0]}" if self.data else "here"
        raise InputError(
            f"{name} is not {where}; download all of {self.download}, and give its folder as data="
            " or --data"
        )

    def events(
        self,
        columns: Columns,
        source: TableFile,
        window: list[float] | None,
        read_densities: bool = True,
    ) -> tuple[Float[np.ndarray, " events"], Float[np.ndarray, " events"] | None]:
        """Event energies in the file's order, and the background densities if it has them.

        An event outside the `window` is refused, if one is given.
        """
        table = columns.table
        wanted = self.wanted("energy", Dimension("energy", self.unit), source)
        x, backgrounds = columns.of_events(wanted)
        energies = read_energies(columns, x, wanted, self.is_quenched)
        self.account.fact(f"{source.file}, {energies.origin}")
        for row, value in zip(table.rows, energies.values, strict=True):
            if window is not None and not window[0] <= value <= window[1]:
                raise table.error(
                    row.line,
                    f"the event at {value:g} {self.unit} is outside the window from {window[0]:g}"
                    f" to {window[1]:g}; remove it, widen the window, or give the header a unit"
                    + wanted.option('outside = "drop"'),
                )
        if not read_densities:
            return energies.values, None
        if not backgrounds:
            if empty := columns.empty(names.BACKGROUND):
                self.account.doubt(
                    f"come without background densities, as {columns.listing(empty)} of"
                    f" {table.path.name} holds no numbers; fill it in or remove it"
                )
            return energies.values, None
        if len(backgrounds) > 1:
            raise columns.error(f"{columns.listing(backgrounds)} are all backgrounds; keep one")
        density = Wanted("background", Dimension("density", self.unit), takes_options=False)
        return energies.values, self._densities(table, backgrounds[0], density, energies)

    def curve(
        self, source: TableFile, kind: str
    ) -> tuple[
        Float[np.ndarray, " rows"] | Float[np.ndarray, "rows 2"], Float[np.ndarray, " rows"]
    ]:
        """Energies and values of a "mean", a "quenching", a "spectrum" or an efficiency.

        The energies are points, or the two ends of bins.
        """
        columns = self.columns(source)
        energy, value, pattern = self._curve_wanted(source, kind)
        if kind == "quenching" and source.x_column is None:
            recoils = columns.matching(names.RECOIL, columns.candidates())
            recoils = [c for c in recoils if not names.YIELD.search(columns.names[c])]
            if len(recoils) == 1:
                energy = energy._replace(column=recoils[0] + 1)
        axis, y = columns.axis_and_values(energy, value, pattern)
        visible = columns.matching(names.VISIBLE, [c for c in axis if c is not None])
        if kind == "quenching" and visible:
            raise columns.error(
                f"{columns.listing(visible)} is no recoil energy; divide it by the factor"
            )
        if kind == "mean" and source.column is None and names.YIELD.search(columns.names[y]):
            raise columns.error(
                f"{columns.listing([y])} is a yield; give it as quenching, or give the mean"
                " observable, which is the yield times the recoil energy"
            )
        is_scale = kind in ("mean", "quenching")
        columns.table = table = filled(columns.table, axis, y, is_scale, self.account)
        if is_scale and axis.centre is not None:  # a mean cannot be constant in a bin
            axis = Edges(centre=axis.centre)
        x = read_axis(columns, axis, energy, self.is_quenched)
        series.require_one_series(columns, x.values, axis, y)
        self.account.fact(f"{source.file}, energies from {x.origin}")
        if kind == "spectrum":
            values = self._densities(table, y, value, x, traced=True)
        else:
            found = in_range(table, y, value, read_column(table, y, value), traced=True)
            self._require_unit(table, value, found, x)
            self.account.fact(f"values from {found.origin}")
            values = found.values
        if x.values.ndim == 1:
            return x.values, values
        if is_scale:
            return x.values.mean(axis=1), values
        edges, order = in_order(table, x.values)
        return edges, values[order]

    def densities(
        self,
        source: TableFile,
        listed: Float[np.ndarray, " listed"],
        kept: Float[np.ndarray, " kept"],
    ) -> Float[np.ndarray, " events"]:
        """The background at each event: matched by energy, or in order if the table has none.

        It may hold all the events `listed`, or only those `kept` in the window.
        """
        columns = self.columns(source)
        table = columns.table
        energy, value, pattern = self._curve_wanted(source, "spectrum")
        if len(columns.candidates()) == 1:
            return self._densities(table, columns.lone_background(value), value)
        axis, y = columns.axis_and_values(energy, value, pattern)
        x = read_axis(columns, axis, energy, self.is_quenched)
        events = listed if len(x.values) == len(listed) else kept
        if x.values.shape != events.shape:
            raise InputError(
                f"{table.path}: {len(x.values)} {'densities' if x.values.ndim == 1 else 'bins'} for"
                f" {len(events)} events; give one density for each, or give a curve as"
                " background.spectrum"
            )
        rows = np.argsort(x.values, kind="stable")[np.argsort(np.argsort(events, kind="stable"))]
        for row, event in zip(rows, events, strict=True):
            if not math.isclose(x.values[row], event, rel_tol=1e-6):
                raise table.error(
                    table.rows[row].line,
                    f"the density is at {x.values[row]:g} {self.unit}, but its event at {event:g};"
                    " give the same energies in both",
                )
        return self._densities(table, y, value, x)[rows]

    def bins(
        self, source: TableFile, kind: str, lacks_background: bool = False
    ) -> tuple[
        Float[np.ndarray, " edges"], Float[np.ndarray, " bins"], Float[np.ndarray, " bins"] | None
    ]:
        """Edges, values and errors of bins: the data of a `BinsFile`, or else a background.

        Counts are per bin, and the other kinds per kg, day and unit of the observable.
        """
        columns, is_data = self.columns(source), isinstance(source, BinsFile)
        if not any(columns.names):
            columns.names = _names_of_bins(columns, has_errors=is_data and kind != "poisson")
        energy, value, pattern = self._curve_wanted(source, "spectrum")
        if is_data:
            value = value._replace(name="counts" if kind == "poisson" else "rate")
            pattern = names.DATA
        axis, y = columns.axis_and_values(energy, value, pattern)
        lines = [row.line for row in columns.table.rows]
        columns.table = table = filled(columns.table, axis, y, False, self.account)
        if not (kept := [row.line for row in table.rows]):
            raise columns.error("there are no bins; give a row for each")
        if holes := [x for x in set(lines) - set(kept) if kept[0] < x < kept[-1]]:
            raise table.error(min(holes), "this bin has no value; give bins that meet")
        if is_data and len(kept) < len(lines):
            say = self.account.doubt if kind == "poisson" else self.account.note  # it may mean 0
            say(f"leave out {len(lines) - len(kept)} rows of {table.path.name} without a value")
        x = read_axis(columns, axis, energy, self.is_quenched)
        series.require_one_series(columns, x.values, axis, y)
        if x.values.ndim == 1:
            x = between_centres(columns, axis, x)
        edges, order = in_order(table, x.values)
        if len(gaps := np.flatnonzero(edges[1:, 0] > edges[:-1, 1])):
            line = table.rows[order[gaps[0] + 1]].line
            raise table.error(line, "a gap lies before this bin; give bins that meet")
        widths = np.diff(x.values)[:, 0]
        # What each value must be multiplied by to give the events in its bin.
        own = 1.0 if kind == "poisson" else self.exposure * widths

        def converted(found: Column) -> np.ndarray:
            if found.unit is None:
                if kind != "poisson":
                    self._require_unit(table, value, found, x)
                return found.values[order]
            given = (self.exposure if found.unit.mass else 1.0) * (
                widths if found.unit.energy or found.unit.light else 1.0
            )
            return (found.values * (given / own))[order]

        found = read_column(table, y, value)
        if kind == "poisson" or not is_data:
            found = in_range(table, y, value, found)
        self.account.fact(f"{source.file}, ends from {x.origin}")
        self.account.fact(f"values from {found.origin if found.unit else columns.listing([y])}")
        others = [c for c in columns.numeric if not names.ERROR.search(columns.names[c])]
        if lacks_background and (unused := columns.matching(names.BACKGROUND, others)):
            self.account.doubt(
                f"leave {columns.listing(unused)} of {table.path.name} unused; to use it, name the"
                " table as background.per_bin too"
            )
        errors = None
        if isinstance(source, BinsFile) and (kind != "poisson" or source.error_column is not None):
            parts = _errors(columns, source, value, found, y, axis)
            errors = np.linalg.norm(list(map(converted, parts)), axis=0)
        return np.append(edges[:, 0], edges[-1, 1]), converted(found), errors

    def columns(self, source: TableFile) -> Columns:
        """The one table that `source` means."""
        option = ", or write {{ file = ..., block = 1 to {} }}" if self.takes_options else ""
        path = self.path(source)
        columns = Columns.of(path, read_text(path), self.account, source.block, option)
        columns.table = series.rows_where(columns, source.where)
        return columns

    def wanted(self, name: str, quantity: Dimension, source: TableFile, key: str = "") -> Wanted:
        """A column of `source`, with the choices that its options make under this `key`."""
        unit, column = (getattr(source, key + option) for option in ("unit", "column"))
        return Wanted(name, quantity, unit, key, self.takes_options, column)

    def _curve_wanted(self, source: TableFile, kind: str) -> tuple[Wanted, Wanted, re.Pattern[str]]:
        if source.row is not None:
            raise InputError("row is for the per_bin of counts; remove it, or choose rows by where")
        recoil = "keVnr" if self.is_quenched else "keV"
        against = Dimension(
            "energy", recoil if kind in ("mean", "quenching", "true") else self.unit
        )
        name, pattern, quantity = {
            "mean": ("mean", names.MEAN, Dimension("energy", self.unit)),
            "quenching": ("quenching", names.YIELD, Dimension("fraction")),
            "spectrum": ("background", names.BACKGROUND, Dimension("density", self.unit)),
        }.get(kind, ("efficiency", names.EFFICIENCY, Dimension("fraction")))
        energy = self.wanted("energy", against, source, "x_")
        return energy, self.wanted(name, quantity, source), pattern

    def _densities(
        self,
        table: TextTable,
        column: int,
        wanted: Wanted,
        x: Column | None = None,
        traced: bool = False,
    ) -> Float[np.ndarray, " rows"]:
        """A column as events per unit of the observable, in the whole exposure."""
        found = in_range(table, column, wanted, read_column(table, column, wanted), traced=traced)
        values, unit, name = found.values, found.unit, table.header.cells[column]
        widths = np.diff(x.values)[:, 0] if x and x.values.ndim == 2 else None
        done = ""
        if unit is None and widths is not None and not names.is_density(name):
            raise table.error(
                table.header.line,
                f"the {wanted.name} could be per bin or per {self.unit}; "
                + wanted.unit_remedy("events/bin")
                + f", or the same with 1/{self.unit}",
            )
        if x:
            self._require_unit(table, wanted, found, x)
        if not (wanted.unit or (unit and unit.mass)) and (
            said := other_normalisation(table.notes, self.exposure)
        ):
            self.account.doubt(
                f"takes the background in {table.path.name} as it stands, for the whole exposure,"
                f" though a comment says {said!r}; convert it, or if that is right, reword the"
                " comment"
            )
        if unit and not (unit.energy or unit.light):
            if widths is None:
                raise table.error(
                    table.header.line,
                    f"'{name}' does not convert to 1/{self.unit}, as the ends of its bins are not"
                    f" given; add columns 'low' and 'high', or {wanted.unit_remedy()}",
                )
            values, done = values / np.where(widths > 0, widths, 1.0), ", over the bins' widths"
        if unit and unit.mass:
            values, done = values * self.exposure, f"{done}, times the exposure"
        self.account.fact(f"background from {found.origin}{done}")
        return values

    def _require_unit(self, table: TextTable, wanted: Wanted, found: Column, x: Column) -> None:
        if found.unit is None and x.is_converted and wanted.quantity.kind != "fraction":
            raise table.error(
                table.header.line,
                f"the energies are not in keV, and the {wanted.name} has no unit;"
                f" {wanted.unit_remedy()}",
            )


def _errors(
    columns: Columns, source: BinsFile, value: Wanted, values: Column, y: int, axis: Edges
) -> list[Column]:
    """The independent errors of binned rates: those that were chosen, or else their own."""
    wanted, chosen = value._replace(name="error", unit=None, prefix="error_"), source.error_column
    if chosen is None:
        among = own_errors(columns, wanted, y, axis)
    elif isinstance(chosen, list):
        among = list(dict.fromkeys(map(columns.chosen, chosen)))
    else:
        among = [columns.chosen(chosen)]
        parts = columns.matching(names.COMPONENT, columns.numeric)
        if among[0] in parts and len({names.SIDE.sub("", columns.names[c]) for c in parts}) > 1:
            columns.account.doubt(
                f"take {columns.listing(among)} as the whole error; remove error_column to add the"
                " others in quadrature, or make it a list of all that count"
            )
    return read_errors(columns, wanted, values, among, source.error_cl)


def _names_of_bins(columns: Columns, has_errors: bool) -> list[str]:
    """The columns of bins without a header: their two ends come first, or else their centre."""
    count, rows = len(columns.names), columns.table.rows
    meet = [a.cell(1) == b.cell(0) for a, b in itertools.pairwise(rows)]
    if count == 2 + has_errors and not (has_errors and meet and all(meet)):
        return ["energy", "value", "error"][:count]
    return ["low", "high", "value", "error"][:count] if count in (3, 4) else columns.names
