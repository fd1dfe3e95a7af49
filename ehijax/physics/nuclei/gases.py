"""Mixtures of gases, whose shares are by volume, and so by molecule, unless they say otherwise."""

import re

import periodictable

MIXTURE = 'mixture give mass fractions like { Ne = 0.99, CH4 = 0.01 }, or gases like "Ar + 3% CH4"'

_FORMULAS = "He Ne Ar Kr Xe H2 N2 O2 CH4 C2H6 C3H8 C4H10 CO2 CS2 CF4 CHF3 C3F8 SF6"
#: The formula for each name of a gas.
GASES = {formula: formula for formula in re.findall(r"\w+", _FORMULAS)} | {
    "helium": "He",
    "neon": "Ne",
    "argon": "Ar",
    "krypton": "Kr",
    "xenon": "Xe",
    "methane": "CH4",
    "ethane": "C2H6",
    "propane": "C3H8",
    "butane": "C4H10",
    "isobutane": "C4H10",
    "iC4H10": "C4H10",
}

_BY = re.compile(r"\b(?:by )?(?:(mass|weight|wt|w/w)|volume|vol|v/v)\b\.?", re.IGNORECASE)


def mixture(text: str) -> dict[str, float] | None:
    """The mass fraction of each gas; None unless `text` is two or more gases with clear shares.

    >>> {gas: round(share, 4) for gas, share in mixture("Ar/CH4 90/10").items()}
    {'Ar': 0.9573, 'CH4': 0.0427}
    """
    by, known = _BY.search(text), {name.lower(): formula for name, formula in GASES.items()}
    text = re.sub(r"\b(?:iso|i|n)[- ](?=C4H10|butane)", "", _BY.sub("", text))
    if "%" not in text and not re.search(r"\d ?[/:-] ?\d", text):
        return None
    words = [x for x in re.split(r"[-\s+/:,()%]+", text) if x not in ("", "and", "in", "with")]
    is_share = [bool(re.fullmatch(r"\d+(\.\d+)?", word)) for word in words]
    gases = [known.get(x.lower(), "") for x, y in zip(words, is_share, strict=True) if not y]
    shares = [float(x) for x, y in zip(words, is_share, strict=True) if y]
    if len(shares) == len(gases) - 1 and text.count("%") == len(shares):  # one gas is the rest
        pieces = re.split(r"\+|/|,|\b(?:and|in|with)\b", text)
        if len(pieces) == len(gases) and len(bare := [x for x in pieces if "%" not in x]) == 1:
            shares.insert(pieces.index(bare[0]), 100 - sum(shares))
    is_whole = ("%" not in text and sum(shares) < 50) or abs(sum(shares) - 100) < 0.5
    if not (all(gases) and 1 < len(set(gases)) == len(shares) and is_whole and min(shares) > 0):
        return None
    weights = [1.0 if by and by[1] else periodictable.formula(gas).mass for gas in gases]
    masses = [share * weight for share, weight in zip(shares, weights, strict=True)]
    return {gas: mass / sum(masses) for gas, mass in zip(gases, masses, strict=True)}
