"""A unit as a product of known factors. One that is not known is refused, never dropped.

General unit libraries read "events/keV kg day" as kg day over keV, a ton as 907 kg, and know
neither keVee nor dru, so the few units of this field are listed here.
"""

import dataclasses
import math
import re

from ehijax.tables.notation import plain_text

ENERGY_UNIT = r"(?:[kmgt]?ev(?:[ _]?(?:ee|nr|r))?|pe|phe|phd)"


class UnitError(ValueError):
    """A text is not a unit, or not one that is known."""


@dataclasses.dataclass(frozen=True)
class Unit:
    """factor × 10^power × keV^energy PE^light kg^mass day^time bin^bins km^length.

    The power of ten is kept apart, so that 8200 eV can become the very same float as 8.2 keV.

    Attributes:
        scale: "ee" or "nr" if the energy is said to be electron-equivalent or nuclear.
    """

    power: int = 0
    factor: float = 1.0
    energy: int = 0
    light: int = 0
    mass: int = 0
    time: int = 0
    bins: int = 0
    length: int = 0
    scale: str = ""

    @property
    def dimensions(self) -> tuple[int, ...]:
        """The exponents of keV, photoelectrons, kg, day, bin and km."""
        return self.energy, self.light, self.mass, self.time, self.bins, self.length

    def equals(self, other: "Unit") -> bool:
        """Whether the two differ in spelling alone."""
        ratio = self.times(other, -1)
        return not any(ratio.dimensions) and math.isclose(ratio.factor * 10.0**ratio.power, 1)

    def times(self, other: "Unit", exponent: int = 1) -> "Unit":
        """This unit times a power of another."""
        pairs = zip(self.dimensions, other.dimensions, strict=True)
        energy, light, mass, time, bins, length = (a + exponent * b for a, b in pairs)
        power, factor = self.power + exponent * other.power, self.factor * other.factor**exponent
        scale = self.scale or other.scale
        return Unit(power, factor, energy, light, mass, time, bins, length, scale)


def _named(units: dict[str, Unit]) -> dict[str, Unit]:
    return {name: unit for names, unit in units.items() for name in names.split()}


_MASSES = _named(
    {
        "g gram grams": Unit(-3, mass=1),
        "kg kgs kilogram kilograms": Unit(mass=1),
        "t ton tons tonne tonnes": Unit(3, mass=1),
        "kt kton ktons kiloton kilotons kilotonne kilotonnes": Unit(6, mass=1),
    }
)
_TIMES = _named(
    {
        "s sec secs second seconds": Unit(factor=1 / 86400, time=1),
        "h hr hrs hour hours": Unit(factor=1 / 24, time=1),
        "d day days": Unit(time=1),
        "y yr yrs year years": Unit(factor=365.25, time=1),
    }
)
_ENERGIES = {
    f"{prefix}ev{scale}": Unit(power, energy=1, scale=scale)
    for prefix, power in {"": -3, "k": 0, "m": 3, "g": 6, "t": 9}.items()
    for scale in ("", "ee", "nr")
}
_RATES = {
    prefix + name: unit.times(Unit(power))
    for prefix, power in {"": 0, "k": 3, "m": -3, "μ": -6, "u": -6}.items()
    for name, unit in {
        "dru": Unit(energy=-1, mass=-1, time=-1),
        "drus": Unit(energy=-1, mass=-1, time=-1),
        "cpkkd": Unit(energy=-1, mass=-1, time=-1),
        "ckky": Unit(factor=1 / 365.25, energy=-1, mass=-1, time=-1),
        "iru": Unit(mass=-1, time=-1),
        "cpd": Unit(time=-1),
        "hz": Unit(factor=86400, time=-1),
    }.items()
}
COUNTS = _named({"event events evt evts count counts cnts cts entries": Unit()})
#: Such as "kgday". A final "s" is a plural, and "th" is thorium or a threshold.
_EXPOSURES = {
    m + t: mass.times(time)
    for m, mass in _MASSES.items()
    for t, time in _TIMES.items()
    if t not in ("s", "h")
}
KNOWN = (
    _MASSES
    | _TIMES
    | _EXPOSURES
    | _ENERGIES
    | _RATES
    | COUNTS
    | _named(
        {
            "pe phe phd photoelectron photoelectrons": Unit(light=1),
            "% pct": Unit(-2),
            "‰": Unit(-3),
            "fraction probability dimensionless unitless n # c": Unit(),
            "bin": Unit(bins=1),
        }
    )
)
#: The factors of a speed, in which "c" is that of light and time is in seconds.
OF_SPEEDS = _named(
    {
        "km": Unit(length=1),
        "m": Unit(-3, length=1),
        "cm": Unit(-5, length=1),
        "s sec": Unit(time=1),
        "c": Unit(factor=299792.458, length=1, time=-1),
    }
)

_TOKEN = re.compile(
    r"(?P<number>10\s*\^\s*[-+]?\d{1,2}|\d+\.?\d*(?:e[-+]?\d{1,2})?)"
    r"|(?P<word>[^\W\d_]+|\S)(?:(?:\s*\^\s*|(?<=[a-z)\]])(?=-?\d(?!\.?\d)))(?P<exponent>[-+]?\d))?",
    re.IGNORECASE,
)
_JOINERS = {"*", "×", "x", "-", ".", "_", ",", "and"}
_DIVIDERS = {"/", "per"}


def parse_unit(text: str, known: dict[str, Unit] = KNOWN) -> Unit:
    """The unit that `text` spells. As in papers, all that follows "/" or "per" divides.

    >>> parse_unit("events per keV per tonne year") == parse_unit("keV$^{-1}$ t⁻¹ yr-1")
    True
    """
    tokens = [token for token in _TOKEN.finditer(plain_text(text)) if token[0] != "-"]
    if len(tokens) > 40:
        raise UnitError("it is too long for a unit")
    inner = [token for token in tokens if token[0] not in "()[]"]
    if len(inner) > 1 and inner[-1]["number"] and not inner[0]["number"]:
        raise UnitError("its factor could multiply or divide, unless it stands before a unit")
    return _product(tokens[::-1], known)[0]


def _product(tokens: list[re.Match[str]], known: dict[str, Unit]) -> tuple[Unit, int]:
    """Takes factors from the end of `tokens` up to a closing bracket, and gives its exponent."""
    unit, sign = Unit(), 1
    while tokens:
        token = tokens.pop()
        word, exponent = (token["word"] or "").lower(), int(token["exponent"] or 1)
        if word in (")", "]"):
            return unit, exponent
        if word in _DIVIDERS:
            sign = -1
        elif token["number"]:
            unit = unit.times(_number(token[0]), sign)
        elif word not in _JOINERS:
            if word in "([":
                factor, exponent = _product(tokens, known)
            else:
                factor = _word(token["word"], known)
            # "counts/keV kg^-1" divides by kg once.
            unit = unit.times(factor, exponent if exponent < 0 else sign * exponent)
    return unit, 1


def _word(word: str, known: dict[str, Unit]) -> Unit:
    if word.lower() not in known or word == "MHz":
        raise UnitError(f"{word!r} is not a known unit")
    return known[word.lower()].times(Unit(-9 if word.startswith("meV") else 0))


def _number(text: str) -> Unit:
    if "^" in text:
        return Unit(int(text.partition("^")[2]))
    if not 0 < (value := float(text)) < math.inf:
        raise UnitError(f"{text} is no factor")
    power = round(math.log10(value))
    return Unit(power) if value == float(f"1e{power}") else Unit(factor=value)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else. A lone letter or "counts" is a name."""
    if cell.strip("[]()") in ("", "-", "1", "%", "fraction"):
        return True
    try:
        unit = parse_unit(cell)
    except UnitError:
        return False
    is_bracketed = cell[0] in "[("
    return is_bracketed or (any(unit.dimensions[:2]) or "/" in cell or "%" in cell)
