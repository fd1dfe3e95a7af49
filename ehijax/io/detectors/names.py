"""What the names of a table's columns say that they hold."""

import re
from typing import NamedTuple

from ehijax.errors import InputError, unknown
from ehijax.io.tables.cells import NUMBER
from ehijax.io.tables.notation import plain_text
from ehijax.io.tables.quantities import words
from ehijax.io.tables.tables import Table
from ehijax.io.tables.units import ENERGY_UNIT

_SURELY_ENERGY = words(r"e|er|enr|eee|\w*[eé]nerg\w*|\w*recoil")
ENERGY = words(rf"{_SURELY_ENERGY.pattern}|c?s1|x|(?:log|ln)e\w?|{ENERGY_UNIT}")
EFFICIENCY = words(r"eff\w*|accept\w*|(?:var)?eps\w*|ε|survival|fraction|%")
MEAN = words(r"mean\w*|observ\w*|detected|measured|visible|k?evee|c?s1|pe|phe|phd|nu")
BACKGROUND = words(r"background\w*|bkgd?|bg|bck|density")
RATE = words(r"rates?|spectrum|dru|cpd|d[nr] ?/ ?de\w*")
DATA = words(r"counts?|events|observed|data|n|n_?obs|values?|rates?|amplitudes?|s_?m")
EXPECTED = words(rf"{BACKGROUND.pattern}|expect\w*|predict\w*|model|signal")
WEIGHT = words(r"counts?|weights?|multiplicity|entries|^events$")
YIELD = words(r"yield|quench\w*|q|qf|l_?eff|ly|(?:pe|phe|phd|kevee) ?(?:/|per) ?kev\w*")
ERROR = re.compile(
    words(r"stat(?:s|istic\w*)?|sys(?:t\w*)?|err\w*|unc(?:ert\w*)?|sigma|σ|std\w*").pattern
    + r"|±|\+/?-|[ _][-+]$|^[-+]|^[\d. ]+% ?c\.? ?[li]|^c\.?[li]\b",
    re.IGNORECASE,
)
RELATIVE = words(r"rel|relative|frac|fractional")
#: An interval of another size than one standard deviation.
OTHER_LEVEL = re.compile(
    r"(?<![\d.])(?:(?!68)\d\d(?:\.\d+)? ?%|(?!1(?![\d.]))\d(?:\.\d+)?[- _]?(?:sigma|σ))|fwhm",
    re.IGNORECASE,
)
#: Names that hold the word for a quantity, or stand in its place, and mean another.
_LOOKALIKES = {
    EFFICIENCY: re.compile(
        r"ineff|(?<![\w.])1 ?- ?(eff|acc|eps|ε)|(eff|acc)\w*[ _]loss"
        r"|^(rejection|rejected|loss|lost|leakage|dead([- _]?time)?)([ _]fraction)?\W*$",
        re.IGNORECASE,
    ),
    BACKGROUND: words(r"cumul\w*|cdf|probability"),
}
_LOW = words(r"low(?:er)?|lo|min(?:imum)?|left|start|from|begin|[ex](?:low?|min)")
_HIGH = words(r"high(?:er)?|hi|up(?:per)?|max(?:imum)?|right|end|stop|to|[ex](?:hi|high|max)")
_WIDTH = words(r"bin[ _]?(?:width|size)|^width")
_BIN_WORDS = words(r"bins?|edges?|ends?|bound\w*|cent(?:er|re)|mid\w*")
_LABEL = words(r"id|index|number(?! of)|run|time\w*|date|unnamed|down|band|^bin$")
#: No energy, even if it is measured in keV or the word is in the name.
_NEVER_ENERGY = words(
    r"resolution|fwhm|width|mass|m_?(?:chi|χ|dm|wimp)|splitting|delta|threshold|momentum|sqrt|e\^2"
)
_NOT_ENERGY = words(
    "|".join(pattern.pattern for pattern in (EFFICIENCY, BACKGROUND, RATE, WEIGHT, YIELD, ERROR))
    + r"|time\w*|drift|radius|r|z|depth|position|angle|speed|velocity|v|v_?min|cross|limit|flux"
    r"|exposure|temperature|voltage|bias|pressure|gammas?|neutrons?|probability|index|id"
    r"|radon|krypton|tritium|compton|neutrinos?|surface|wall|accidentals?|leakage|model|total"
    r"|recoils|sum"
)
#: Signals, which serve only a detector whose observable is not an energy.
_SIGNAL = words(
    r"c?s[12]\w?|area|charge|electrons|n_?el?|photons|channel|adc|amplitude|pulse|n?hits|signal|ioni[sz]ation|light"
)
_ELECTRON_SCALE = words(r"e_?ee|electron[- _]equiv\w*")
_NUCLEAR_SCALE = words(r"e_?nr|nuclear[- _]recoil")


class Edges(NamedTuple):
    """The columns of a binned axis: its `low` and `high` ends, or its `centre` and `width`."""

    low: int | None = None
    high: int | None = None
    centre: int | None = None
    width: int | None = None


class Columns:
    """The columns of one table, by what their names say."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.names = [plain_text(name) for name in table.header.cells]
        self.numeric = table.numeric_columns()

    def error(self, message: str) -> InputError:
        """The error for a fault of the header."""
        return self.table.error(self.table.header.line, message)

    def matching(self, pattern: re.Pattern[str], among: list[int]) -> list[int]:
        """Those of the columns `among` whose names hold the pattern."""
        return [column for column in among if pattern.search(self.names[column])]

    def empty(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns with a fitting name and no numbers."""
        others = [column for column in range(len(self.names)) if column not in self.numeric]
        return [c for c in self.matching(pattern, others) if not ERROR.search(self.names[c])]

    def candidates(self) -> list[int]:
        """The numeric columns, without bin ends, errors and labels that accompany others."""
        names = self.names
        if len(names) == 1:
            return self.numeric
        # Under a header, a column without a name is a row index.
        named = [c for c in self.numeric if names[c] or not any(names)]
        plain = [c for c in named if not ERROR.search(names[c])]
        main = [
            c for c in plain if not any(p.search(names[c]) for p in (_LOW, _HIGH, _WIDTH, _LABEL))
        ]
        for pattern in (ENERGY, EFFICIENCY, BACKGROUND, RATE):  # such as "low-energy efficiency"
            if not self.matching(pattern, main):
                main += self.matching(pattern, plain)
        return sorted(set(main))

    def chosen(self, choice: str | int, axis: str = "y") -> int:
        """The column that the user chose by number or name, or by its set in a digitizer's file."""
        if isinstance(choice, int):
            if not 1 <= choice <= len(self.names):
                raise self.error(f"no column {choice}; choose from 1 to {len(self.names)}")
            return choice - 1
        found = self.called(choice) or self.called(f"{choice} {axis}")
        if len(found) == 1:
            return found[0]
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

    def partner(self, y: int | None) -> int | None:
        """The X of a digitizer's set, if `y` is its Y."""
        if y and self.names[y].endswith("Y") and self.names[y - 1] == self.names[y][:-1] + "X":
            return y - 1
        return None

    def may_be_energy(self, column: int, unit: str) -> bool:
        """Whether the name allows that the column is an energy, or the observable in `unit`."""
        name = self.names[column]
        if len(self.names) == 1 and (len(name.split()) > 3 or name.lower() == "events"):  # a title
            return True
        if name.upper() == "ER" and self.called("NR"):  # electron and nuclear recoils
            return False
        bare = re.sub(r"\[.*]|\(.*\)|d[NR] ?/ ?dE", "", name)
        if _NEVER_ENERGY.search(bare):
            return False
        if _SURELY_ENERGY.search(bare):
            return True
        if _SIGNAL.search(bare):
            return not unit.startswith("keV") or bool(words(r"[km]?ev\w*").search(name))
        if re.search(r"(?i)[(\[] ?[km]?ev\w* ?[])]", name) and not BACKGROUND.search(bare):
            return not ERROR.search(bare)
        if len(self.names) == 1 and " " in bare.strip():
            return True
        return not (_NOT_ENERGY.search(bare) or RATE.search(name))

    def energies(self, among: list[int], unit: str) -> list[int]:
        """Those of the columns `among` that are most clearly named as an energy."""
        possible = [column for column in among if self.may_be_energy(column, unit)]
        signals = [] if unit.startswith("keV") else self.matching(_SIGNAL, possible)
        return (
            [column for column in self.called("energy") if column in among]
            or sorted({*self.matching(ENERGY, possible), *signals})
            or possible
        )

    def scale(self, column: int) -> str:
        """The scale that the name gives an energy: "ee", "nr" or none."""
        name = self.names[column]
        return "ee" if _ELECTRON_SCALE.search(name) else "nr" if _NUCLEAR_SCALE.search(name) else ""

    def edges(self, unit: str, chosen: int | None, value: int | None) -> Edges | None:
        """The bin ends of the energy, or of the `chosen` axis, if the table gives them."""
        free = [c for c in self.numeric if c != value and not ERROR.search(self.names[c])]
        stems = {column: self._stem(column) for column in free}
        ends = {*self.matching(_LOW, free), *self.matching(_HIGH, free)}
        for low in self.matching(_LOW, free):
            stem = stems[low]
            highs = [c for c in self.matching(_HIGH, free) if c != low and stems[c] == stem]
            if len(highs) != 1:
                continue
            high, others = highs[0], [column for column in free if column not in ends]
            centres = [column for column in others if stems[column] == stem]
            if not stem:  # bare ends belong to the energy only if they enclose it
                named = [chosen] if chosen in others else self.matching(ENERGY, others)
                centres = centres or self.energies([c for c in named if c is not None], unit)
                if centres and not self._encloses(low, centres[0], high):
                    continue
            if chosen is not None:
                is_axis = chosen in (low, high, *centres)
            else:
                is_named = not stem or ENERGY.search(f"{stem} {self.names[low]}")
                is_axis = bool(is_named) and self.may_be_energy(low, unit)
            if is_axis:
                return Edges(low, high, centres[0] if centres else None)
        widths = self.matching(_WIDTH, free)
        axis = [chosen] if chosen is not None else self.energies(free, unit)
        if len(widths) == len(axis) == 1:
            if _LOW.search(self.names[axis[0]]):
                return Edges(low=axis[0], width=widths[0])
            return Edges(centre=axis[0], width=widths[0])
        return None

    def is_one_edge(self, column: int) -> bool:
        """Whether the name is that of a bin's lower or upper end."""
        name = self.names[column]
        return bool(_LOW.search(name) or _HIGH.search(name)) and len(self._stem(column).split()) < 2

    def listing(self, columns: list[int]) -> str:
        """The columns' names, for a message."""
        names = [repr(self.table.header.cells[c] or c + 1) for c in columns]
        return f"the column{'s' * (len(names) > 1)} " + ", ".join(
            names[:8] + ["..."] * (len(names) > 8)
        )

    def _encloses(self, *columns: int) -> bool:
        """Whether, in every row that has them, the numbers of these columns never fall."""
        table = self.table
        full = (row for row in table.rows if all(NUMBER.fullmatch(row.cell(c)) for c in columns))
        rows = ([float("{}e{}".format(*table.number(row, c))) for c in columns] for row in full)
        return all(row == sorted(row) for row in rows)

    def _stem(self, column: int) -> str:
        """A name without its unit and the words for a part of a bin."""
        name = re.sub(r"\[.*]|\(.*\)", "", self.names[column])
        name = re.sub(r"(?i)^[ex](?=lo|hi|min|max)", r"\g<0> ", name).replace("_", " ")
        for pattern in (_LOW, _HIGH, _BIN_WORDS, words(ENERGY_UNIT)):
            name = pattern.sub("", name)
        return " ".join(name.lower().split())


def is_centre(name: str) -> bool:
    """Whether a column beside the ends of bins holds their centres."""
    bare = re.sub(r"\[.*]|\(.*\)|/.*|(?i:per) .*", "", name)
    return bool(_BIN_WORDS.search(bare) or ENERGY.search(bare)) and not DATA.search(bare)


def is_lookalike(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether a name says that it is not quite what `pattern` looks for, as "1 - eff" does."""
    return pattern in _LOOKALIKES and bool(_LOOKALIKES[pattern].search(name))


def is_density(name: str) -> bool:
    """Whether a name without a unit says that its values are per unit of energy."""
    return bool(words(r"density|differential|d[nr] ?/ ?de\w*").search(plain_text(name)))


def is_known_axis(name: str) -> bool:
    """Whether a name is that of an energy or a signal, or is too short to say anything."""
    is_mute = re.fullmatch(r"(?i)\W*(\w{0,2}|(col(umn)?|var|field) ?\w?|observ\w*)\W*", name)
    return bool(is_mute or any(p.search(name) for p in (ENERGY, _SIGNAL, _BIN_WORDS)))
