"""Which column holds the energies and which the values, or else the choice to make."""

import re

from ehijax.io.detectors import names
from ehijax.io.detectors.account import Account
from ehijax.io.detectors.names import Columns, Edges
from ehijax.io.detectors.schema import TableFile
from ehijax.io.detectors.values import Wanted


def axis_and_values(
    columns: Columns,
    source: TableFile,
    energy: Wanted,
    value: Wanted,
    pattern: re.Pattern[str],
    account: Account,
) -> tuple[Edges, int]:
    """The energies and the values. Two columns whose names say nothing come in that order."""
    free, unit = columns.candidates(), energy.quantity.unit
    x = None if source.x_column is None else columns.chosen(source.x_column, "x")
    y = None
    if source.column is not None:
        y = columns.chosen(source.column)
    else:
        if pattern is names.DATA:  # observed events, and not those expected beside them
            free = [c for c in free if c not in columns.matching(names.EXPECTED, free)]
        fitting = columns.called(value.name) or columns.matching(pattern, free)
        if len(fitting := [column for column in fitting if column != x]) == 1:
            y = fitting[0]
        elif not fitting and (empty := columns.empty(pattern)):
            raise columns.error(f"{columns.listing(empty)} holds no numbers; fill it in")
    x = columns.partner(y) if x is None else x
    axis = columns.edges(unit, x, y)
    if axis is None:
        if x is None:
            among = [column for column in free if column != y]
            if y is None and len(among) == len(columns.energies(among, unit)) == 2:
                among = among[:1]
            x = energy_column(columns, energy, among, account)
            if columns.is_one_edge(x):
                raise columns.error(
                    f"{columns.listing([x])} is one end of a bin; add a column with the other"
                    + energy.option("column = its number")
                    + " to read points"
                )
        axis = Edges(centre=x)
    if y is None or y in axis:
        among = [column for column in free if column not in axis and column != x]
        if axis.low is not None and len(among) > 1:  # the centres, under a name of their own
            among = [c for c in among if not names.is_centre(columns.names[c])]
        y = only(columns, value, among)
        other = names.BACKGROUND if pattern is names.EFFICIENCY else names.EFFICIENCY
        name = columns.names[y]
        if other.search(name) and not (names.RATE.search(name) or pattern.search(name)):
            y = only(columns, value, [])
    if source.column is None and names.is_lookalike(columns.names[y], pattern):
        account.doubt(
            f"takes {columns.listing([y])} of {columns.table.path.name} as the {value.name} itself;"
            f" convert it, or if that is right, name it {value.name!r}"
        )
    return axis, y


def energy_column(columns: Columns, wanted: Wanted, among: list[int], account: Account) -> int:
    """The energy, which is never a column whose name says that it is something else."""
    found = columns.energies(among, wanted.quantity.unit)
    if among and not found:
        raise columns.error(
            f"the energy has no column, as {columns.listing(among)} must be something else;"
            " add a column 'energy'" + wanted.option("column = its name or number")
        )
    column = only(columns, wanted, found)
    name = columns.names[column]
    if len(columns.names) > 1 and not names.is_known_axis(name):
        account.doubt(
            f"takes {columns.listing([column])} of {columns.table.path.name} as the energy;"
            " if that is right, name it 'energy'" + wanted.option(f"column = {column + 1}")
        )
    return column


def only(columns: Columns, wanted: Wanted, among: list[int]) -> int:
    """The one column `among` some; more or fewer are refused."""
    if len(among) == 1:
        return among[0]
    found = f"could be any of {columns.listing(among)}" if among else "has no column"
    raise columns.error(
        f"the {wanted.name} {found}; name exactly one column {wanted.name!r} in a header"
        + wanted.option("column = its name or number")
    )
