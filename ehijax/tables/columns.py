"""Which column of a table holds what, or else the choice that the user must make."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from ehijax.errors import InputError, unknown
from ehijax.tables import names
from ehijax.tables.account import Account
from ehijax.tables.cells import NUMBER, is_word
from ehijax.tables.notation import plain_text
from ehijax.tables.tables import TextTable, counts_rows, tables_in
from ehijax.tables.values import Wanted

_OBSERVED = re.compile("(?i)^obs")


class Edges(NamedTuple):
    """The columns of a binned axis: its `low` and `high` ends, or its `centre` and `width`."""

    low: int | None = None
    high: int | None = None
    centre: int | None = None
    width: int | None = None


class Columns:
    """The columns of one table, by what their names say. Doubtful choices go to the `account`."""

    def __init__(self, table: TextTable, account: Account) -> None:
        self.table = table
        self.account = account
        self.names = names.with_plain_errors(list(map(plain_text, table.header.cells)))
        self.numeric = table.numeric_columns()
        self.labels: list[int] = []  # those by which rows were chosen

    @classmethod
    def of(
        cls, path: Path, text: str, account: Account, block: int | None = None, option: str = ""
    ) -> "Columns":
        """The one table in the `text` of a file, or the `block` that the user chose by `option`."""
        tables = tables_in(path, text)
        if block is None and len(tables) > 1:
            raise tables[1].error(
                tables[1].header.line,
                "text between the rows begins a second table here; keep one table"
                + option.format(len(tables)),
            )
        if (block or 1) > len(tables):
            raise InputError(f"{path}: no block {block}; choose from 1 to {len(tables)}")
        return cls(tables[(block or 1) - 1], account)

    def axis_and_values(
        self, energy: Wanted, value: Wanted, pattern: re.Pattern[str]
    ) -> tuple[Edges, int]:
        """The energies and the values. Two columns whose names say nothing come in that order."""
        free, unit = self.candidates(), energy.quantity.unit
        x = None if energy.column is None else self.chosen(energy.column, "x")
        y = None
        if value.column is not None:
            y = self.chosen(value.column)
        else:
            if pattern is names.DATA:  # observed events, and not those expected beside them
                free = [c for c in free if c not in self.matching(names.EXPECTED, free)]
            fitting = self.called(value.name) or self.matching(pattern, free)
            if len(fitting := [column for column in fitting if column != x]) == 1:
                y = fitting[0]
            elif not fitting and (empty := self.empty(pattern)):
                raise self.error(f"{self.listing(empty)} holds no numbers; fill it in")
        x = self._partner(y) if x is None else x
        among = [column for column in free if column != y]
        if y is None and len(among) == len(self._energies(among, unit)) == 2:
            among = among[:1]
        axis = self.axis(energy, among, [c for c in self.numeric if c != y], x)
        if y is None or y in axis:
            among = [column for column in free if column not in axis and column != x]
            if axis.low is not None and len(among) > 1:  # the centres, under a name of their own
                among = [c for c in among if not names.is_centre(self.names[c])]
            y = self.only(value, among)
            other = names.BACKGROUND if pattern is names.EFFICIENCY else names.EFFICIENCY
            name = self.names[y]
            if other.search(name) and not (names.RATE.search(name) or pattern.search(name)):
                y = self.only(value, [])
        if value.column is None:
            self.require_whole(y, value, pattern, [c for c in free if c not in (x, *axis)])
        if value.column is None and names.is_lookalike(self.names[y], pattern):
            self._doubt_values(y, value)
        return axis, y

    def axis(self, wanted: Wanted, among: list[int], ends: list[int], chosen: int | None) -> Edges:
        """Bins with some of the columns `ends`; or the column `chosen`; or one of those `among`."""
        if edges := self._edges(wanted.quantity.unit, chosen, ends):
            return edges
        if chosen is not None:
            return Edges(centre=chosen)
        if names.is_one_edge(self.names[chosen := self.energy(wanted, among)]):
            raise self.error(
                f"{self.listing([chosen])} is one end of a bin; add a column with the other"
                + wanted.option("column = its number")
                + (" to read points" if wanted.takes_options else "")
            )
        return Edges(centre=chosen)

    def of_bins(self, wanted: Wanted, pattern: re.Pattern[str]) -> int:
        """The values in a table with a row for each bin, whose axis is known from elsewhere."""
        if wanted.column is not None:
            return self.chosen(wanted.column)
        if len(free := self.unindexed()) > 1:
            free = [
                c for c in free if c in self.candidates() and not names.is_centre(self.names[c])
            ]
            if pattern is names.DATA:
                free = [c for c in free if c not in self.matching(names.EXPECTED, free)]
        column = self.only(wanted, self.matching(pattern, free) or free)
        self.require_whole(column, wanted, pattern, free)
        name, other = self.names[column], names.EXPECTED if pattern is names.DATA else _OBSERVED
        if other.search(name) or names.ERROR.search(name) or names.is_lookalike(name, pattern):
            self._doubt_values(column, wanted)
        return column

    def of_events(self, wanted: Wanted) -> tuple[int, list[int]]:
        """The energies of a list of events, and any columns of background densities."""
        backgrounds = self.matching(names.BACKGROUND, self.candidates())
        if len(backgrounds) == 1:  # other columns describe the events, and may be anything
            rivals = self.matching(names.SOURCE, self.candidates()) + self.called("total")
            density = wanted._replace(name="background", takes_options=False)
            self.require_whole(backgrounds[0], density, names.BACKGROUND, rivals)
        if wanted.column is not None:
            return self.chosen(wanted.column, "x"), backgrounds
        free = [column for column in self.candidates() if column not in backgrounds]
        among = free if self.table.rows else self.matching(names.ENERGY, free)
        x = self.energy(wanted, among)
        if weights := [c for c in self.matching(names.WEIGHT, free) if c != x]:
            raise self.error(
                f"{self.listing(weights[:1])} suggests a histogram; give one row for each"
                " event and remove that column, or give [bins]"
            )
        for column in self.called("n"):
            if column != x and not counts_rows(self.table.rows, column):
                self.account.doubt(
                    f"are one to a row, whatever {self.listing([column])} of {self.table.path.name}"
                    " says; give [bins] if it counts them, or else remove it"
                )
        return x, backgrounds

    def require_whole(
        self, column: int, wanted: Wanted, pattern: re.Pattern[str], others: list[int]
    ) -> None:
        """Refuse a `column` that was found by name, if any of the `others` might be the whole."""
        name, rest = self.names[column], [c for c in others if c != column]
        is_part, sums = names.is_part(name, pattern), self.matching(names.TOTAL, rest)
        sources = self.matching(names.SOURCE, rest)
        if pattern is names.DATA:  # a model may stand beside it, but no other measurement
            errors = self.matching(names.ERROR, self.numeric)
            rivals = [c for c in rest if c + 1 in errors] + (sums if is_part else [])
        elif is_part:
            kinds = {names.EFFICIENCY, names.BACKGROUND, names.YIELD, names.DATA, names.MEAN}
            known = {c for kind in kinds - {pattern} for c in self.matching(kind, rest)}
            rivals = [c for c in rest if c in sums or c in sources or c not in known]
        elif names.TOTAL.search(name) or self.called("signal") or self.called("passed"):
            rivals = []  # it is the total, or the table's total is that of something else
        else:
            rivals = sums
            if sources and not sums and pattern is names.BACKGROUND:
                self.account.doubt(f"takes {name!r} to include {self.listing(sources)}")
        if pattern is names.EFFICIENCY and not names.AFTER_CUTS.search(name):
            cuts = self.matching(names.AFTER_CUTS, rest)
            rivals += [c for c in cuts if not re.match("(?i)tot", name)]
        if rivals := sorted(set(rivals)):
            raise self.error(
                f"{self.listing([column])} may be only a part of the {wanted.name}, or another"
                f" series, beside {self.listing(rivals)}; keep only the one that is meant"
                + wanted.option("column = its name or number")
            )

    def lone_background(self, wanted: Wanted) -> int:
        """The background in a table with one candidate, unless that is named as an energy."""
        if wanted.column is not None:
            return self.chosen(wanted.column)
        (column,) = self.candidates()
        name = self.names[column]
        is_energy = names.ENERGY.match(name) and not names.BACKGROUND.search(name)
        return self.only(wanted, [] if is_energy else [column])

    def only(self, wanted: Wanted, among: list[int]) -> int:
        """The one column `among` some; more or fewer are refused."""
        if len(among) == 1:
            return among[0]
        found = f"could be any of {self.listing(among)}" if among else "has no column"
        raise self.error(
            f"the {wanted.name} {found}; name exactly one column {wanted.name!r} in a header"
            + wanted.option("column = its name or number")
        )

    def error(self, message: str) -> InputError:
        """The error for a fault of the header."""
        return self.table.error(self.table.header.line, message)

    def matching(self, pattern: re.Pattern[str], among: list[int]) -> list[int]:
        """Those of the columns `among` whose names hold the pattern."""
        return [column for column in among if pattern.search(self.names[column])]

    def empty(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns with a fitting name and no numbers."""
        others = [column for column in range(len(self.names)) if column not in self.numeric]
        return [c for c in self.matching(pattern, others) if not names.ERROR.search(self.names[c])]

    def candidates(self) -> list[int]:
        """The numeric columns, without bin ends, errors and labels that accompany others."""
        if len(self.names) == 1:
            return self.numeric
        # Under a header, a column without a name is a row index.
        named = [c for c in self.numeric if self.names[c] or not any(self.names)]
        plain = [c for c in named if not names.ERROR.search(self.names[c])]
        aside = names.LOW, names.HIGH, names.WIDTH, names.LABEL
        main = [c for c in plain if not any(p.search(self.names[c]) for p in aside)]
        # A name such as "low-energy efficiency" counts if no plainer one gives that quantity.
        for pattern in (names.ENERGY, names.EFFICIENCY, names.BACKGROUND, names.RATE):
            if not self.matching(pattern, main):
                main += self.matching(pattern, plain)
        return sorted(set(main))

    def texts(self) -> list[int]:
        """The columns that hold words, and neither numbers nor gaps in their place."""
        rest = sorted(set(range(len(self.names))) - set(self.numeric))
        cells = {c: {row.cell(c) for row in self.table.rows} for c in rest}
        return [c for c in rest if any(map(is_word, cells[c]))]

    def unindexed(self) -> list[int]:
        """The numeric columns, without one that only numbers the rows."""

        def is_index(column: int) -> bool:
            name, rows = self.names[column], self.table.rows
            if any(self.names) and re.fullmatch(r"(Unnamed: ?\d+)?", name):
                return all(row.cell(column).isdigit() for row in rows)
            return bool(names.LABEL.search(name)) and counts_rows(rows, column)

        numeric = (c for c in self.numeric if c not in self.labels)
        if not (found := list(itertools.dropwhile(is_index, numeric))):
            raise self.error("there are no numbers; give a column of them")
        return found

    def chosen(self, choice: str | int, axis: str = "y") -> int:
        """The column that the user chose by number or name, or by its set in a digitizer's file."""
        if isinstance(choice, int):
            if not 1 <= choice <= len(self.names):
                raise self.error(f"no column {choice}; choose from 1 to {len(self.names)}")
            return choice - 1
        found = self.called(choice) or self.called(f"{choice} {axis}")
        if len(found) == 1:
            return found[0]
        if not found and choice.isdecimal():
            return self.chosen(int(choice))
        if found or not any(self.names):
            raise self.error(f"no single column is named {choice!r}; give its number")
        raise self.error(str(unknown("column", choice, self.table.header.cells)))

    def called(self, name: str) -> list[int]:
        """The columns with just this name, with or without their unit."""
        bare = [re.sub(r"\s*[\[(].*", "", name) for name in self.names]
        for spellings in (self.names, bare):
            wanted = plain_text(name).lower()
            if found := [i for i, text in enumerate(spellings) if text.lower() == wanted]:
                return found
        return []

    def named(self, columns: list[int]) -> list[str]:
        """The names of some `columns`."""
        return [self.names[column] for column in columns]

    def listing(self, columns: list[int]) -> str:
        """The columns' names, for a message."""
        shown = [repr(self.table.header.cells[c] or c + 1) for c in columns[:8]]
        more = ", ..." if len(columns) > 8 else ""
        return f"the column{'s' * (len(columns) > 1)} {', '.join(shown)}{more}"

    def energy(self, wanted: Wanted, among: list[int]) -> int:
        """The energy or speed, never a column whose name says that it is something else."""
        found = self._energies(among, wanted.quantity.unit)
        if among and not found:
            raise self.error(
                f"the {wanted.name} has no column, as {self.listing(among)} must be something"
                f" else; add a column {wanted.name!r}"
                + wanted.option("column = its name or number")
            )
        column = self.only(wanted, found)
        name = self.names[column]
        if len(self.names) > 1 and not names.is_known_axis(name, wanted.quantity.unit):
            self.account.doubt(
                f"takes {self.listing([column])} of {self.table.path.name} as the {wanted.name};"
                f" if that is right, name it {wanted.name!r}"
                + wanted.option(f"column = {column + 1}")
            )
        return column

    def _doubt_values(self, column: int, wanted: Wanted) -> None:
        self.account.doubt(
            f"takes {self.listing([column])} of {self.table.path.name} as the {wanted.name} itself;"
            f" convert it, or if that is right, name it {wanted.name!r}"
        )

    def _partner(self, y: int | None) -> int | None:
        """The X of a digitizer's set, if `y` is its Y."""
        if y and self.names[y].endswith("Y") and self.names[y - 1] == self.names[y][:-1] + "X":
            return y - 1
        return None

    def _may_be_energy(self, column: int, unit: str) -> bool:
        """Whether a column could be the energy. Beside "NR", "ER" means electron recoils."""
        if self.names[column].upper() == "ER" and self.called("NR"):
            return False
        return names.may_be_energy(self.names[column], unit, is_alone=len(self.names) == 1)

    def _energies(self, among: list[int], unit: str) -> list[int]:
        """Those of the columns `among` that are most clearly named as an energy."""
        possible = [column for column in among if self._may_be_energy(column, unit)]
        signals = [] if unit.startswith("keV") else self.matching(names.SIGNAL, possible)
        return (
            [column for column in self.called("energy") if column in among]
            or sorted({*self.matching(names.axis(unit), possible), *signals})
            or possible
        )

    def _edges(self, unit: str, chosen: int | None, among: list[int]) -> Edges | None:
        """The bin ends of the energy, or of the `chosen` axis, if the table gives them."""
        free, pattern = (
            [c for c in among if not names.ERROR.search(self.names[c])],
            names.axis(unit),
        )
        stems = {column: names.stem(self.names[column]) for column in free}
        ends = {*self.matching(names.LOW, free), *self.matching(names.HIGH, free)}
        for low in self.matching(names.LOW, free):
            stem = stems[low]
            highs = [c for c in self.matching(names.HIGH, free) if c != low and stems[c] == stem]
            if len(highs) != 1:
                continue
            high, others = highs[0], [column for column in free if column not in ends]
            centres = [column for column in others if stems[column] == stem]
            if not stem:  # bare ends belong to the energy only if they enclose it
                named = [chosen] if chosen in others else self.matching(pattern, others)
                centres = centres or self._energies([c for c in named if c is not None], unit)
                if centres and not self.encloses(low, centres[0], high):
                    continue
            if chosen is not None:
                is_axis = chosen in (low, high, *centres)
            else:
                is_named = not stem or pattern.search(f"{stem} {self.names[low]}")
                is_axis = bool(is_named) and self._may_be_energy(low, unit)
            if is_axis:
                return Edges(low, high, centres[0] if centres else None)
        widths = self.matching(names.WIDTH, free)
        axis = [chosen] if chosen is not None else self._energies(free, unit)
        if len(widths) == len(axis) == 1:
            if names.LOW.search(self.names[axis[0]]):
                return Edges(low=axis[0], width=widths[0])
            return Edges(centre=axis[0], width=widths[0])
        return None

    def encloses(self, *columns: int) -> bool:
        """Whether, in every row that has them, the numbers of these columns never fall."""
        table = self.table
        full = (row for row in table.rows if all(NUMBER.fullmatch(row.cell(c)) for c in columns))
        rows = ([float("{}e{}".format(*table.number(row, c))) for c in columns] for row in full)
        return all(row == sorted(row) for row in rows)
