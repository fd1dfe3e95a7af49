"""What a target is made of, from its name as papers spell it.

A chemist's parser reads most such names without complaint, and wrongly: "NaI(Tl)" as one third
thallium atoms, "Ge73" as a molecule, and "SIO2" as a compound of sulfur and iodine.
"""

import collections
import re
import unicodedata
from collections.abc import Iterator, Mapping

import periodictable

from ehijax.errors import InputError
from ehijax.physics.nuclei.abundances import ELEMENTS
from ehijax.physics.nuclei.gases import GASES, MIXTURE, mixture

#: Formulas that are recognised in any letter case, and names that stand for one.
_USUAL = {
    formula.lower(): formula
    for formula in re.findall(
        r"\w+",
        "Al2O3 BaF2 C3F8 C4F10 CaF2 CaMoO4 CaWO4 CdTe CdWO4 CF3I CF4 CH4 CS2 CsI GaAs H2O Li2MoO4"
        " LaBr3 LiAlO2 LiF LiI NaI PbWO4 SF6 SiC SiO2 SrI2 TeO2 ZnSe ZnWO4",
    )
} | {
    "bgo": "Bi4Ge3O12",
    "caesium iodide": "CsI",
    "calcium tungstate": "CaWO4",
    "cesium iodide": "CsI",
    "gallium arsenide": "GaAs",
    "quartz": "SiO2",
    "sapphire": "Al2O3",
    "sodium iodide": "NaI",
    "water": "H2O",
}
_USUAL |= {name.lower(): formula for name, formula in GASES.items() if len(name) > 2}
_NOBLE_GASES = "He", "Ne", "Ar", "Kr", "Xe"
_SYMBOLS = (
    {symbol.lower(): symbol for symbol in ELEMENTS}
    | {element.name: symbol for symbol, element in ELEMENTS.items()}
    | {"aluminium": "Al", "caesium": "Cs", "diamond": "C", "hpge": "Ge", "sulphur": "S"}
    | {state + gas.lower(): gas for state in "lg" for gas in _NOBLE_GASES}
    | {"d": "H-2", "deuterium": "H-2", "t": "H-3"}
)
_STATE = re.compile(
    r"^(liquid|gaseous|solid|superfluid|natural|\^?nat)[ -]?| crystal$|(?-i:\([lgs]\))$",
    re.IGNORECASE,
)
_DOPANT = (
    "(?:Ag|Ce|Cr|Cu|Dy|Er|Eu|In|Li|Mg|Mn|Na|Nd|Pr|Sm|Tb|Te|Ti|Tl|Yb)(?:\\^?\\d?\\+|[- ]doped)?"
)
_DOPANTS = rf"{_DOPANT}(?: ?, ?{_DOPANT})*"
_DOPING = re.compile(
    rf"(?<=\w) ?(\({_DOPANTS}\)|\[{_DOPANTS}]|: ?{_DOPANTS})$"
    rf"|^{_DOPANT}(?:(?<=doped) |:(?=\w{{3}}))"
    r"|(?:(?<=^NaI)|(?<=^CsI))[-+/ ]?(Tl|Na)$"
    r"|(?:(?<=^LiI)|(?<=^[BC]aF2)|(?<=^SrI2)|(?<=^LaBr3))[-+/ ]?(Eu|Ce)$",
    re.IGNORECASE,
)
#: Capitals that spell these are gases and organic liquids, such as CO2 and CHF3.
_UNLIKELY_METALS = {"Co", "Hf", "Ho", "Os"}
_BISMUTH = 83
_LARGEST_MOLECULE = 8  # of one element: S8


def target_fractions(target: str | Mapping[str, float]) -> dict[str, float]:
    """The mass fraction of each element or isotope. A dopant is a trace, and is left out.

    >>> {name: round(share, 3) for name, share in target_fractions("NaI(Tl)").items()}
    {'Na': 0.153, 'I': 0.847}
    """
    if isinstance(target, str):
        return _substance(target)
    if abs((total := sum(target.values())) - 1) > 0.01:
        raise InputError(f"the target's mass fractions add up to {total:g}; make them add to 1")
    fractions: dict[str, float] = collections.defaultdict(float)
    for part, share in target.items():
        parts = {name: 1.0} if (name := species(part)) else _substance(part)
        for name, within in parts.items():
            fractions[name] += within * share / total
    return {name: share for name, share in fractions.items() if share > 0}


def species(name: str) -> str | None:
    """The standard name of one element or isotope, or None if `name` is neither.

    >>> species("xenon"), species("⁷³Ge"), species("GE73"), species("NaI")
    ('Xe', 'Ge-73', 'Ge-73', None)
    """
    text = _plain(name).lower()
    if text in _SYMBOLS:
        return _SYMBOLS[text]
    match = re.fullmatch(r"(?P<element>[a-z]+)[-^ \[(]{0,2}(?P<a>\d+)[])]?", text) or re.fullmatch(
        r"\^?(?P<a>\d+)[- ]?(?P<element>[a-z]+)", text
    )
    if not match or text == "h2" or (symbol := _SYMBOLS.get(match["element"])) not in ELEMENTS:
        return None
    return f"{symbol}-{int(match['a'])}" if int(match["a"]) in ELEMENTS[symbol].isotopes else None


def _plain(name: str) -> str:
    """`name` without LaTeX or a state of matter, and with ^ before each raised number."""
    text = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]+", r"^\g<0>", name))
    text = re.sub(r"\\[a-zA-Z]+ ?|\\.|[${}_]", "", re.sub("[\u2010-\u2014\u2212]", "-", text))
    return _STATE.sub("", text.strip())


def _substance(target: str) -> dict[str, float]:
    if gases := mixture(_plain(target)):
        return target_fractions(gases)
    text = _DOPING.sub("", _plain(target))
    text = re.sub(r"^(?:iso|cyclo|neo|[inc])[- ]?(?=C\d+[HF]\d)", "", text)  # an isomer's prefix
    # Two capitals may be one element or two, so they are looked at more closely below.
    if (name := species(text)) and not (re.fullmatch("[A-Z]{2}", text) and _atoms(text)):
        return {name: 1.0}
    if text == "SI":
        return {"Si": 1.0}
    formula = _with_isotopes(text)
    if text.isupper() or not _atoms(formula):
        formula = _USUAL.get(text.lower(), formula)
    atoms = _atoms(formula)
    if formula not in _USUAL.values() and (fault := _fault(formula, bool(atoms))):
        raise InputError(f"the target {target!r} {fault}")
    return atoms


def _with_isotopes(text: str) -> str:
    """A formula with its mass numbers as periodictable writes them: Li[6]F for ^6LiF or 6LiF."""

    def leading(match: re.Match[str]) -> str:
        is_isotope = match[2] != "H" and species(match[0])  # 2H2O is plain water
        return f"{match[2]}[{match[1]}]" if is_isotope else match[0]

    text = re.sub(r"\^(\d+) ?([A-Z][a-z]?)", r"\2[\1]", text)
    text = re.sub(r"([A-Z][a-z]?)-(\d+)", r"\1[\2]", text)
    return re.sub(r"^(\d+)([A-Z][a-z]?)", leading, text)


def _atoms(formula: str) -> dict[str, float]:
    """The mass fractions of a formula as a chemist reads it; none if it is no formula."""
    try:
        shares = periodictable.formula(formula).mass_fraction
    except Exception:  # the parser raises several unrelated types
        return {}
    return {
        f"{atom.element.symbol}-{atom.isotope}" if hasattr(atom, "isotope") else atom.symbol: share
        for atom, share in shares.items()
    }


def _fault(formula: str, is_valid: bool) -> str | None:
    """Why the chemist's reading of `formula` cannot be trusted, with the remedy."""
    is_one_case = formula.isupper() or formula.islower() or formula.istitle()
    if (formula.isupper() or not is_valid) and is_one_case and len(formula) < 20:
        for spelling in _spellings(formula):
            symbols = re.findall("[A-Z][a-z]?", spelling)
            is_likely = _UNLIKELY_METALS.isdisjoint(symbols)
            is_new = any(len(x) > 1 for x in symbols) or not is_valid
            if is_likely and is_new and _atoms(spelling) and not re.match(r"(?i)[inc]c\d", formula):
                elements = ", ".join(dict.fromkeys(ELEMENTS[x].name for x in symbols))
                return f"has an unclear letter case; did you mean {spelling}, of {elements}?"
    if not is_valid:
        return f"is not a chemical formula; write it like Ge-73 or CaWO4, or for a {MIXTURE}"
    if formula[:2] in _NOBLE_GASES and re.sub("^i", "", formula[2:]) in GASES:
        return f"has no shares; for a {MIXTURE}"
    if match := re.search(r"\(([A-Z][a-z]?1?)\)$", formula):
        return f"may hold {match[1]} as a dopant; leave it out if so, or else drop the brackets"
    parts = re.split(r" ?\+ ?| ", formula)
    is_mixture = len(parts) > 1 and ("+" in formula or not set(parts).isdisjoint(_NOBLE_GASES))
    if is_mixture and not any(part[:1].isdigit() for part in parts):
        return f"has no shares; for a {MIXTURE}"
    counts = re.findall(r"([A-Z][a-z]?)(?:\[\d+])?(\d+)(?![.\d])", formula)
    for symbol, digits in counts:
        element, count = ELEMENTS.get(symbol, ELEMENTS["H"]), int(digits)
        is_natural = count in element.isotopes and element[count].abundance > 0
        is_alone = formula == symbol + digits
        is_label = count > 18 or formula.replace(symbol + digits, symbol) in _USUAL.values()  # Li6F
        if count > (_LARGEST_MOLECULE if is_alone else 99) or (is_natural and is_label):
            return (
                f"has {count} atoms of {symbol}; write an isotope like Ge-73 or Li2Mo[100]O4, or"
                " give mass fractions"
            )
    return None


def _spellings(text: str) -> Iterator[str]:
    """Each way to cut `text` into symbols of stable elements, those with long symbols first."""
    if not text:
        yield ""
    elif not text[0].isalpha():
        yield from (text[0] + rest for rest in _spellings(text[1:]))
    else:
        for symbol in dict.fromkeys([text[:2].capitalize(), text[0].upper()]):
            if symbol in ELEMENTS and ELEMENTS[symbol].number <= _BISMUTH:
                yield from (symbol + rest for rest in _spellings(text[len(symbol) :]))
