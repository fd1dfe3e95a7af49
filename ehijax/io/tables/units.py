"""Units in the headers of tables. Each conversion is a power of ten, and so can be exact."""

import re
from typing import Literal, NamedTuple

ENERGY_UNIT = r"(?:[kmg]?ev(?:[ _]?(?:ee|nr|r))?|pe|phe|phd)"

_ENERGY = re.compile(rf"(?<![a-z]){ENERGY_UNIT}(?![a-z])", re.IGNORECASE)
# After a number, as in "90% CL", the sign belongs to that number.
_PERCENT = re.compile(r"(?<!\d)(?<!\d )%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
_BRACKETS = re.compile(r"\[\s*([^]]*?)\s*]|\((\S{1,4})\)|\(([^)]*/[^)]*)\)")
_FACTOR = re.compile(r"10\s*(\^|\*\*)|\de[-+]?\d|[x×*]\s*10|10+\s*[kmg]?ev", re.IGNORECASE)
_PER_EXPOSURE = re.compile(
    r"(?<![a-z])(kg|t|ton|tonne|d|days?|y|yr|year|dru|bin)(?![a-z])", re.IGNORECASE
)
_NO_UNITS = ("", "-", "1", "e", "x", "er", "nr", "true")
_POWERS = {"": -3, "k": 0, "m": 3, "g": 6}


class Quantity(NamedTuple):
    """What a column should hold: an energy in `unit`, a density per `unit`, or a fraction."""

    kind: Literal["energy", "density", "fraction"]
    unit: str = ""

    @property
    def label(self) -> str:
        """The unit as a header would give it."""
        return {"energy": self.unit, "density": f"1/{self.unit}", "fraction": "fraction"}[self.kind]

    def is_stated_in(self, text: str) -> bool:
        """Whether `text` gives a unit, be it a fitting one or not."""
        bracketed = ("".join(groups) for groups in _BRACKETS.findall(text))
        return (
            any(inside.lower() not in _NO_UNITS for inside in bracketed)
            or any(pattern.search(text) for pattern in (_PERCENT, _FACTOR))
            or (self.kind != "fraction" and bool(_ENERGY.search(text)))
            or "fraction" in text.lower()
            or (self.kind == "density" and bool(_PER_EXPOSURE.search(text)))
        )

    def power(self, text: str) -> int | None:
        """The power of ten that converts from the unit in `text`, or None if none does."""
        if _FACTOR.search(text):
            return None
        if self.kind == "fraction":
            return -2 if _PERCENT.search(text) else 0 if "fraction" in text.lower() else None
        powers = {self._energy_power(unit) for unit in _ENERGY.findall(text)}
        if len(powers) != 1 or (power := powers.pop()) is None:
            return None
        if self.kind == "energy":
            return power
        return None if _PER_EXPOSURE.search(text) else -power

    def other_unit_in(self, prose: str) -> str | None:
        """A unit that `prose` mentions and that would change the values, if it were theirs."""
        if self.kind == "fraction":
            return next(iter(_PERCENT.findall(prose)), None)
        without_values = re.sub(r"\d ?[a-zA-Z]+", "", prose)  # such as "9 GeV"
        return next(filter(self._energy_power, _ENERGY.findall(without_values)), None)

    def _energy_power(self, unit: str) -> int | None:
        prefix, electronvolts, scale = unit.lower().partition("ev")
        if not self.unit.startswith("keV"):
            return None if electronvolts else 0
        if not electronvolts or (scale and scale.endswith("ee") != self.unit.endswith("ee")):
            return None
        return -6 if unit.startswith("meV") else _POWERS[prefix]


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    pattern = rf"[\[(]?(|-|1|%|fraction|((1|events|counts) ?/ ?|per )?{ENERGY_UNIT})[])]?"
    return bool(re.fullmatch(pattern, cell, re.IGNORECASE))
