"""What the names of a table's columns say that they hold."""

import re
from collections.abc import Sequence

from ehijax.tables.notation import plain_text
from ehijax.tables.quantities import words
from ehijax.tables.units import ENERGY_UNIT

_SURELY_ENERGY = words(r"e|er|enr|eee|\w*[eé]nerg\w*|\w*recoil")
ENERGY = words(rf"{_SURELY_ENERGY.pattern}|c?s1|x|(?:log|ln)e\w?|{ENERGY_UNIT}")
#: What names a halo's table: its speeds, their distribution, or the mean inverse speed.
DISTRIBUTION = re.compile(r"(?i)(?<![a-z])f(?![a-z])|pdf|distribution|probability")
INVERSE_SPEED = re.compile(r"(?i)(?<![a-z])(eta|g)(?![a-z])|η|inverse speed|halo (integral|func)")
SPEED = re.compile(
    rf"(?i)^(?!.*(?:{DISTRIBUTION.pattern[4:]}|{INVERSE_SPEED.pattern[4:]}))"
    r"(\W*(log\w*\W*)?\|?[vu](min|max|low?|hi|high)?(?![a-z\d])|.*(speed|velocity))"
)
EFFICIENCY = words(r"eff\w*|accept\w*|(?:var)?eps\w*|ε|survival|fraction|%")
MEAN = words(r"mean\w*|observ\w*|detected|measured|visible|k?evee|c?s1|pe|phe|phd|nu")
BACKGROUND = words(r"background\w*|bkgd?|bg|bck|density")
RATE = words(r"rates?|spectrum|dru|cpd|d[nr] ?/ ?de\w*")
DATA = words(r"counts?|events|observed|data|n|n?_?obs|values?|rates?|amplitudes?|s_?m")
EXPECTED = words(rf"{BACKGROUND.pattern}|expect\w*|predict\w*|model|signal")
WEIGHT = words(r"counts?|weights?|multiplicity|entries|^events$")
YIELD = words(r"yield|quench\w*|q|qf|l_?eff|ly|(?:pe|phe|phd|kevee) ?(?:/|per) ?kev\w*")
ERROR = re.compile(
    words(r"stat(?:s|istic\w*)?|sys(?:t\w*)?|err\w*|unc(?:ert\w*)?|sigma|σ|std\w*").pattern
    + r"|±|\+/?-|[ _][-+]$|^[-+]|^[\d. ]+% ?c\.? ?[li]|^c\.?[li]\b",
    re.IGNORECASE,
)
#: Errors that are independent of each other.
STATISTICAL, SYSTEMATIC = words(r"stat(?:s|istic\w*)?"), words(r"sys(?:t\w*)?")
COMPONENT = re.compile(f"{STATISTICAL.pattern}|{SYSTEMATIC.pattern}", re.IGNORECASE)
#: The two sides of an error bar.
SIDE = re.compile(
    words(r"up(?:per)?|hi(?:gh)?|plus|low(?:er)?|lo|down|minus").pattern + "|[-+]", re.I
)
TOTAL = words(r"tot(?:al)?|sum\w*|all|combined|overall|final|net|full")
SOURCE = words(r"gammas?|neutrons?|neutrinos?|radon|tritium|compton|surface|wall|accidentals?|bulk")
AFTER_CUTS = words(r"after|cuts?")
RECOIL = words(r"recoil|e_?r|e_?nr|k?evnr")
VISIBLE = words(r"visible|e_?vis|observed|detected")
TARGET = words(r"elements?|targets?|nucle(?:us|i|ide)|isotopes?|ions?")
_UNITS = re.compile(r"\[.*]|\(.*\)|d[NR] ?/ ?dE\w*|%")
#: Words that do not narrow a quantity down to a part of it.
_NEUTRAL = words(
    r"model|expect\w*|predict\w*|estimat\w*|curve|detect\w*|measured|signal|wimp|nr|nuclear|recoil"
    r"|modulation|per|in|of|bin|kg|days?|factor|percent|pct|values?|y|" + ENERGY_UNIT
)
RELATIVE = words(r"rel|relative|frac|fractional")
#: An interval of another size than one standard deviation.
OTHER_LEVEL = re.compile(
    r"(?<![\d.])(?:(?!68)\d\d(?:\.\d+)? ?%|(?!1(?![\d.]))\d(?:\.\d+)?[- _]?(?:sig|σ))|fwhm",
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
LOW = words(r"low(?:er)?|lo|min(?:imum)?|left|start|from|begin|[exv](?:low?|min)")
HIGH = words(r"high(?:er)?|hi|up(?:per)?|max(?:imum)?|right|end|stop|to|[exv](?:hi|high|max)")
WIDTH = words(r"bin[ _]?(?:width|size)|^width")
_BIN_WORDS = words(r"bins?|edges?|ends?|bound\w*|cent(?:er|re)|mid\w*")
LABEL = words(r"id|index|number(?! of)|run|time\w*|date|unnamed|down|band|^bin$")
#: No energy, even if it is measured in keV or the word is in the name.
_NEVER_ENERGY = words(
    r"resolution|fwhm|width|mass|m_?(?:chi|χ|dm|wimp)|splitting|delta|threshold|momentum|sqrt|e\^2"
)
_NOT_ENERGY = words(
    "|".join(pattern.pattern for pattern in (EFFICIENCY, BACKGROUND, RATE, WEIGHT, YIELD, ERROR))
    + r"|time\w*|drift|radius|r|z|depth|position|angle|speed|velocity|v(?!\d)|v_?min|cross|limit"
    r"|flux|exposure|temperature|voltage|bias|pressure|gammas?|neutrons?|probability|index|id"
    r"|radon|krypton|tritium|compton|neutrinos?|surface|wall|accidentals?|leakage|model|total"
    r"|recoils|sum"
)
#: Signals, which serve only a detector whose observable is not an energy.
SIGNAL = words(
    r"c?s[12]\w?|area|charge|electrons|n_?el?|photons|channel|adc|amplitude|pulse|n?hits|signal|ioni[sz]ation|light"
)
_ELECTRON_SCALE = words(r"e_?ee|electron[- _]equiv\w*")
_NUCLEAR_SCALE = words(r"e_?nr|nuclear[- _]recoil")


def axis(unit: str) -> re.Pattern[str]:
    """What names the axis that has this `unit`."""
    return SPEED if unit == "km/s" else ENERGY


def may_be_energy(name: str, unit: str, is_alone: bool) -> bool:
    """Whether a name allows that its column is an energy, or the observable in `unit`."""
    if axis(unit) is SPEED:
        return not (DISTRIBUTION.search(name) or INVERSE_SPEED.search(name))
    if is_alone and (len(name.split()) > 3 or name.lower() == "events"):  # a title
        return True
    bare = re.sub(r"\[.*]|\(.*\)|d[NR] ?/ ?dE", "", name)
    if _NEVER_ENERGY.search(bare):
        return False
    if _SURELY_ENERGY.search(bare):
        return True
    if SIGNAL.search(bare):
        return not unit.startswith("keV") or bool(words(r"[km]?ev\w*").search(name))
    if re.search(r"(?i)[(\[] ?[km]?ev\w* ?[])]", name) and not BACKGROUND.search(bare):
        return not ERROR.search(bare)
    if is_alone and " " in bare.strip():
        return True
    return not (_NOT_ENERGY.search(bare) or RATE.search(name))


def is_part(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether a name narrows down what `pattern` looks for, as "trigger efficiency" does."""
    rest = _UNITS.sub("", name)
    for known in (pattern, RATE, DATA, _NEUTRAL):
        rest = known.sub("", rest)
    return bool(re.search(r"[^\W_]", rest)) and not TOTAL.search(name)


def series(name: str) -> set[str]:
    """The words by which a column and its errors name their series."""
    name = re.sub(r"_|(?=\d+$)(?<!\d)", " ", OTHER_LEVEL.sub(" ", _UNITS.sub("", name)))
    for pattern in (ERROR, RELATIVE, SIDE):
        name = pattern.sub(" ", name)
    return set(re.findall(r"[^\W\d_]+|\d+", name.lower())) - {"of", "on", "bar", "dev"}


def with_plain_errors(names: list[str]) -> list[str]:
    """`names` with "rate error" for a "dRate" or "Δrate" that stands beside "rate"."""
    bare = [_UNITS.sub("", name).strip().lower() for name in names]
    bases = (re.fullmatch(r"(?:delta|d|δ)[ _]?(.+)", name) for name in bare)
    pairs = zip(names, bases, strict=True)
    return [f"{x[1]} error" if x and x[1] in bare else name for name, x in pairs]


def scale(name: str) -> str:
    """The scale that a name gives an energy: "ee", "nr" or none."""
    return "ee" if _ELECTRON_SCALE.search(name) else "nr" if _NUCLEAR_SCALE.search(name) else ""


def stem(name: str) -> str:
    """A name without its unit and the words for a part of a bin."""
    name = re.sub(r"\[.*]|\(.*\)", "", name)
    name = re.sub(r"(?i)^[exv](?=lo|hi|min|max)", r"\g<0> ", name).replace("_", " ")
    for pattern in (LOW, HIGH, _BIN_WORDS, words(ENERGY_UNIT)):
        name = pattern.sub("", name)
    return " ".join(name.lower().split())


def is_one_edge(name: str) -> bool:
    """Whether a name is that of a bin's lower or upper end. That of v_min is not."""
    name = re.sub(r"(?i)v[_ ]?min", "v", name)
    return bool(LOW.search(name) or HIGH.search(name)) and len(stem(name).split()) < 2


def is_centre(name: str) -> bool:
    """Whether a column beside the ends of bins holds their centres."""
    bare = re.sub(r"\[.*]|\(.*\)|/.*|(?i:per) .*", "", name)
    return bool(_BIN_WORDS.search(bare) or ENERGY.search(bare)) and not DATA.search(bare)


def is_lookalike(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether a name says that it is not quite what `pattern` looks for, as "1 - eff" does."""
    return pattern in _LOOKALIKES and bool(_LOOKALIKES[pattern].search(name))


def numbers_in(names: Sequence[str]) -> list[float] | None:
    """The number by which `names` such as "bin 1" and "bin 2" differ, if they differ in no more."""
    parts = [re.split(r"(\d+\.?\d*)", name) for name in names]
    if len(set(names)) < len(names) or len({tuple(x[::2]) for x in parts}) != 1:
        return None
    columns = [list(map(float, x)) for x in zip(*(x[1::2] for x in parts), strict=True)]
    return next((x for x in columns if len(set(x)) == len(x)), None)


def is_density(name: str) -> bool:
    """Whether a name without a unit says that its values are per unit of energy."""
    return bool(words(r"density|differential|d[nrp] ?/ ?d[ev]\w*").search(plain_text(name)))


def is_known_axis(name: str, unit: str) -> bool:
    """Whether a name is that of an energy or a signal, or is too short to say anything."""
    is_mute = re.fullmatch(r"(?i)\W*(\w{0,2}|(col(umn)?|var|field) ?\w?|observ\w*)\W*", name)
    return bool(is_mute or any(p.search(name) for p in (axis(unit), SIGNAL, _BIN_WORDS)))
