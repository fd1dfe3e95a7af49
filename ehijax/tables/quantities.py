"""Finding the unit in a column's name, and whether it suits what the column holds."""

import contextlib
import dataclasses
import re
from typing import Literal, NamedTuple

from ehijax.tables.notation import plain_text
from ehijax.tables.units import COUNTS, ENERGY_UNIT, KNOWN, OF_SPEEDS, Unit, UnitError, parse_unit


def words(options: str) -> re.Pattern[str]:
    """A pattern for any of the `options` as a whole word. Digits and "_" part words too."""
    return re.compile(rf"(?<![^\W\d_])(?:{options})(?![^\W\d_])", re.IGNORECASE)


ENERGY = words(rf"{ENERGY_UNIT}|photoelectrons?")
_COUNT = words("|".join(COUNTS))
_DIMENSIONAL = "|".join(name for name, unit in KNOWN.items() if any(unit.dimensions))
# A single letter is a unit only within an expression, and "bin" or "second" also within a name.
OPENING = words(rf"(?![a-z](?![a-z])|bin|sec)(?:{_DIMENSIONAL})|per")
# After a number, as in "90% CL", the sign belongs to that number.
PERCENT = re.compile(r"(?<!\d)(?<!\d )[%‰]|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
FACTOR = re.compile(
    r"10 ?\^|\de[-+]?\d|× ?\d|[*/] ?10+(?![\d.]| ?[a-z])|\d ?×|thousand|million", re.IGNORECASE
)
_MULTIPLE = re.compile(r"(?<![\w.])10+ ?[kmg]?ev", re.IGNORECASE)
_ARBITRARY = words(r"a\.u\.?|arb\w*|normali[sz]ed|pdf")
_BRACKETS = re.compile(r"\[[^]]*](?:\^-?\d)?|\((?:[^()]|\([^()]*\))*\)(?:\^-?\d)?")
_NO_UNITS = ("", "-", "e", "x", "er", "nr", "ee", "e_r", "e_nr", "true", "none", "low", "high")
_DERIVATIVE = re.compile(r"\(?d\^?\d? ?[A-Za-z]\)? ?/ ?\(? ?d ?(?:E|S1|x)\w*'?\)?", re.I)
_REMARK = words(r"after|before|for|with|from|at|total|all|low|high|expected|observed")
_LOGARITHM = re.compile(r"(?<![a-z])(log10|(lg|ln|log)(?=e?r?(?![a-z])))", re.IGNORECASE)
#: A sign that was read in the wrong encoding, where the µ of a unit would stand.
_GARBLED = re.compile(rf"(?:[^\x00-\x7fμ×]|\?)(?:{_DIMENSIONAL})(?<=[a-z]{{2}})(?![a-z])", re.I)
_SPEED_UNIT = re.compile(r"(?i)(/|(?<![a-z])([kc]?m|k?pc|per|s(?= ?/|.per)|c$)(?![a-z])).*")
EXPRESSION = re.compile(
    rf"(?:(?<![a-z])(?:{'|'.join(map(re.escape, KNOWN))}|per|and)(?![a-z])"
    r"|\^?-?\d+|[-/()\[\] ,×*_^]|\.(?=\w))+",
    re.IGNORECASE,
)


class Stated(NamedTuple):
    """A column's unit, if it has one, and the base if it holds logarithms: "log10" or "ln"."""

    unit: Unit | None
    logarithm: str = ""


class Dimension(NamedTuple):
    """What a column should hold: an energy in `unit`, a density per `unit`, or another `kind`.

    A density may also be given per bin, and per kg and day. An inverse speed may have any unit
    but that of a speed, and of a plain number only what follows its digits is read.

    Attributes:
        usual: the unit of a column that states none, if that is not ehijax's own.
    """

    kind: Literal["energy", "density", "fraction", "speed", "inverse speed", "number"]
    unit: str = ""
    usual: str = ""

    @property
    def label(self) -> str:
        """The unit as a header would give it."""
        return f"1/{self.unit}" if self.kind == "density" else self.unit or self.kind

    def stated_in(self, name: str, *, whole: bool = False) -> Stated:
        """The unit in a column's `name`, if it gives one; with `whole`, it is nothing but a unit.

        Raises:
            UnitError: if that unit is unknown, or not one of this quantity.

        >>> Dimension("energy", "keV").stated_in("log10(E/eV)").unit.power
        -3
        """
        if self.kind == "number":
            return Stated(parse_unit(name) if whole else None)
        text, logarithm = plain_text(name), ""
        if match := _GARBLED.search(text):
            raise UnitError(f"{match[0]!r} is garbled, unless the file is saved as UTF-8")
        if match := _LOGARITHM.search(text):
            if (logarithm := match[0].lower().replace("lg", "log10")) not in ("log10", "ln"):
                raise UnitError("the base of its logarithm is unclear: write log10 or ln")
            text = re.sub(r"^\s*\((.*)\)", r"\1", text[match.end() :]) + " " + text[: match.start()]
        if "speed" in self.kind:
            return Stated(self._of_speeds(text), logarithm)
        if self.kind == "density" and PERCENT.search(text):
            raise UnitError("it is a share of something else")
        unit = parse_unit(text) if whole else self._unit_in(text)
        return Stated(unit and self.checked(unit), logarithm)

    @property
    def own(self) -> Unit:
        """The unit in which ehijax holds it."""
        return parse_unit(self.label)

    def suits(self, unit: Unit) -> bool:
        """Whether the energies or photoelectrons in `unit` are on this quantity's scale."""
        own = self.own
        if (unit.energy and not own.energy) or (unit.light and not own.light):
            return False
        return not unit.scale or (unit.scale == "ee") == (own.scale == "ee")

    def checked(self, unit: Unit) -> Unit:
        """`unit`, or a `UnitError` that says why it is not one of this quantity."""
        if not self.suits(unit):
            given = "PE" if unit.light else f"keV{unit.scale}"
            raise UnitError(
                f"{given} is another scale (a detector in {given} needs that as its unit, and a"
                " quenching or mean)"
                if self.unit and given != "keV" and self.unit != "keVnr"
                else "it is the unit of something else"
            )
        observable, others = unit.energy + unit.light, unit.dimensions[2:]
        if self.kind != "density":
            if unit.dimensions != self.own.dimensions:
                raise UnitError("it is the unit of something else")
        elif observable == 1 and not any(others):  # "background_keV"
            return Unit().times(unit, -1)
        elif (observable, unit.bins) not in ((-1, 0), (0, -1), (0, 0)):
            raise UnitError(f"it must be per {self.unit} or per bin")
        elif (unit.mass, unit.time) not in ((0, 0), (-1, -1)):
            raise UnitError("a rate must be per mass and per time, as the exposure is")
        return dataclasses.replace(unit, scale="")

    def _of_speeds(self, name: str) -> Unit | None:
        """The unit in brackets, or else the one at the end of the `name`."""
        groups = (x for x in _BRACKETS.finditer(name) if re.search(r"^\[|/|-1|\(c\)|pc", x[0]))
        if not (found := next(groups, None) or _SPEED_UNIT.search(name)):
            return None
        speed, head = parse_unit("km/s", OF_SPEEDS), name[: found.start()]
        if self.kind == "speed":
            unit = parse_unit(re.sub(r"^/|(?<=[(\[])(in |v\w*/)", "", found[0]), OF_SPEEDS)
            if unit.dimensions != speed.dimensions or FACTOR.search(head):
                raise UnitError("it is no plain unit of speed")
            return unit
        unit = Unit()
        with contextlib.suppress(UnitError):  # any normalisation will do
            divides = head.rstrip().endswith(("/", "per"))
            unit = parse_unit(f"1/{found[0]}" if divides else found[0], OF_SPEEDS)
        if unit.dimensions == speed.dimensions:
            raise UnitError("it is a speed, and neither a distribution nor an inverse speed")
        return None if FACTOR.search(head) or any(unit.times(speed).dimensions) else unit

    def _unit_in(self, name: str) -> Unit | None:
        """The product of the units in brackets and of any in the rest of the name."""
        found: list[Unit] = []

        def take(group: re.Match[str]) -> str:
            if re.search(r"(/|per) ?$", name[: group.start()]) or not self._is_unit(group[0]):
                return group[0]
            symbol = r"|E\w*/" if self.kind == "energy" else ""  # "(E/keV)" is an energy in keV
            found.append(parse_unit(re.sub(rf"^.(in {symbol})", "(", group[0])))
            return " "

        name = _DERIVATIVE.sub("", name)
        rest = _BRACKETS.sub(take, name)
        if self.kind == "density":
            if _ARBITRARY.search(rest):
                raise UnitError("its normalisation is arbitrary")
            rest = self._take_rate(rest, found)
        if FACTOR.search(rest) or (self.kind == "energy" and _MULTIPLE.search(rest)):
            raise UnitError("its factor could multiply or divide, unless it is within the unit")
        if self.kind != "density" and not found:
            is_energy = self.kind == "energy"
            bare = ENERGY.findall(rest) if is_energy else PERCENT.findall(rest)
            found += {parse_unit(word) for word in bare}
            if is_energy and re.search(r"(ev|pe) ?(/|per|\^)", rest, re.IGNORECASE):
                raise UnitError("it is the unit of something else")
        if not found:
            bare_word = {"fraction": words("fraction"), "density": _COUNT}.get(self.kind)
            return Unit() if bare_word and bare_word.search(rest) else None
        unit = Unit()
        for factor in dict.fromkeys(found):
            unit = unit.times(factor)
        return unit

    def _is_unit(self, group: str) -> bool:
        """Whether a part in brackets is meant as the unit, and not as a remark."""
        inside = group[1:-1].strip()
        if inside.lower() in _NO_UNITS or (inside == "1" and self.kind != "fraction"):
            return False
        if group[0] == "[" or "/" in inside or re.fullmatch(r"\S{1,4}", inside):
            return True
        if self.kind == "fraction":
            return bool(FACTOR.search(inside))
        return bool(EXPRESSION.fullmatch(group))

    @staticmethod
    def _take_rate(name: str, found: list[Unit]) -> str:
        """Moves a unit without brackets, as in "rate_per_keV_kg_day", from `name` to `found`."""
        name = re.sub(r"(?i)\b(at|for|above|below|of) \d+\.?\d* ?[a-z]+", "", name)
        openings = OPENING.search(name), re.search(r"/|[(\[]?\b[a-z]\^-1", name)
        if not (starts := [match.start() for match in openings if match]):
            return name
        head, tail = name[: min(starts)], name[min(starts) :]
        if number := re.search(r"(?<=\bin )(10\^-?\d+|\d[-\d.e]*) ?\w* ?$|\($", head):
            head, tail = head[: number.start()], number[0] + tail
        remark = _REMARK.search(tail)
        end = remark.start() if remark and not OPENING.search(tail, remark.end()) else len(tail)
        found.append(parse_unit(tail[:end]))
        return head + tail[end:]
