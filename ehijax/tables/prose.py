"""What a title or comment says about a column that has no unit of its own.

Prose is easily misunderstood, so a unit is taken from it only where no other reading is left.
"""

import math
import re
from typing import NamedTuple

from ehijax.tables.notation import plain_text
from ehijax.tables.quantities import (
    ENERGY,
    EXPRESSION,
    FACTOR,
    OPENING,
    PERCENT,
    Dimension,
    words,
)
from ehijax.tables.units import Unit, UnitError, parse_unit

_VALUE = re.compile(r"(?<![\w^-])\d+\.?\d* ?[a-zA-Z]+")  # such as "9 GeV"
_RATE = re.compile(r"(per|/)[ (_]*[a-z\d]|[a-z)]\^?-1|dru|cpd|iru", re.IGNORECASE)
_RESCALED = words(r"(divided|multiplied|scaled) by")
_UNSPECIFIED = words(r"a\.u\.|arb\.|arbitrary units|per (unit )?(of )?(\w+ )?(exposure|mass|time)")
_NORMALISED = re.compile(
    r"((divided|multiplied|scaled) by|in units of) ×? ?\d[-\d.e^]*(?![-\d.e^]| ?[kmg]?ev)"
    r"|normali[sz]ed to (unit\w*|(1|one)(?![\d.]\d| ?[a-z]))",
    re.IGNORECASE,
)
_EXPOSURE = re.compile(
    r"(?:exposure of|normali[sz]ed to) ((?:\d[\d.e]*|one|a) ?[a-z]+(?:[-×* ]+[a-z]+)?)",
    re.IGNORECASE,
)
_ORDINALS = [words(word) for word in ("first|1st", "second|2nd", "third|3rd")]
_SUBJECTS = {
    "energy": r"e(?![a-qs-z])|energ|recoil",
    "density": "rate|back|dr",
    "fraction": "eff|acc",
}


class Mention(NamedTuple):
    """Words that bear on a column, and the unit that they give it if that is beyond doubt."""

    words: str
    unit: Unit | None = None


def mention(prose: str, column: int, quantity: Dimension) -> Mention | None:
    """What `prose` says that would change the values of a `column`, counted from 0.

    >>> said = "The first column is the energy in eV, and the second is the efficiency."
    >>> mention(said, 0, Dimension("energy", "keV")).unit.power
    -3
    """
    if not prose or not (subject := _SUBJECTS.get(quantity.kind)):
        return None
    text = plain_text(prose)
    if match := re.search(
        rf"(?i)\b(log10|log|ln|lg|logarithm)[ _(]*(of )?(the )?({subject})", text
    ):
        return Mention(match[1])
    clause = _clause(text, column)
    found = _mention(clause, quantity)
    if (
        found
        and quantity.kind != "density"
        and re.search(rf"\bin {re.escape(found.words)}", clause)
    ):
        is_alone = len({*ENERGY.findall(clause), *PERCENT.findall(clause)}) == 1
        unit = parse_unit(found.words)
        if is_alone and quantity.suits(unit) and not FACTOR.search(clause):
            return Mention(found.words, quantity.checked(unit))
    return found or _mention(text, quantity)


def other_normalisation(prose: str, exposure: float) -> str | None:
    """The words by which `prose` suggests that its rates are not for the `exposure` [kg day].

    >>> other_normalisation("Rates for an exposure of 1 tonne-year", 250)
    'exposure of 1 tonne-year'
    """
    text = plain_text(prose)
    for match in _EXPOSURE.finditer(text):
        try:
            unit = parse_unit(re.sub(r"(?i)^(one|a) ", "1 ", match[1]))
        except UnitError:
            continue
        is_same = math.isclose(unit.factor * 10.0**unit.power, exposure, rel_tol=0.05)
        if unit.mass == unit.time == 1 and not is_same:
            return match[0]
    return found[0] if (found := _NORMALISED.search(text)) else None


def _clause(text: str, column: int) -> str:
    """The part about one column, if the text goes through them as the first, second and third."""
    starts = [match.start() for ordinal in _ORDINALS if (match := ordinal.search(text))]
    if "column" not in text.lower() or len(starts) < max(2, column + 1) or starts != sorted(starts):
        return ""
    return text[starts[column] : [*starts, len(text)][column + 1]]


def _mention(text: str, quantity: Dimension) -> Mention | None:
    if quantity.kind == "fraction":
        return Mention("%") if PERCENT.search(text) else None
    if quantity.kind == "density" and (found := _rate(text, quantity)):
        return found
    units = {word: parse_unit(word) for word in ENERGY.findall(_VALUE.sub("", text))}
    fitting = [word for word, unit in units.items() if quantity.suits(unit)]
    usual = parse_unit(quantity.usual).power
    others = [word for word in fitting if units[word].power != usual] if fitting else list(units)
    return Mention(others[0]) if others else None


def _rate(text: str, quantity: Dimension) -> Mention | None:
    """A rate is taken only if it is the one rate in the text, and is given as a unit."""
    if match := _UNSPECIFIED.search(text):
        return Mention(match[0])
    rates = {
        re.sub(r"^(and|[\s,)\]])+|(and|[\s,(\[])+$", "", match[0]): match
        for match in EXPRESSION.finditer(text)
        if _RATE.search(match[0])
        and (OPENING.search(match[0].replace("per", "")) or "bin" in match[0])
    }
    if not rates:
        return None
    said, match = next(iter(rates.items()))
    before, after = text[: match.start()], text[match.end() :]
    is_cut_short = re.search(r"(per|/|and)$", match[0].strip()) or re.match(r"[a-z]+\^?-1", after)
    is_value = re.match(r"[(\[]?(?!1 ?/)\d", said)
    if len(rates) > 1 or is_value or is_cut_short or _RESCALED.search(text):
        return Mention(said)
    try:
        unit = quantity.checked(parse_unit(said))
    except UnitError:
        return Mention(said)
    is_introduced = said[0] in "[(" or re.search(r"(\bin|\bof|units?|[=:])$", before)
    is_clear = unit.equals(quantity.own) or (is_introduced and not FACTOR.search(text))
    return Mention(said, unit if is_clear else None)
