"""Headers in LaTeX or with typographic signs, as plain text."""

import re
import unicodedata

_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*})*})*)}"
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"[\u2010-\u2014\u2212]", "-"),
        (r"[\u2044\u2215]", "/"),
        (rf"\\[dt]?frac\s*{_GROUP}\s*{_GROUP}", r"(\1)/(\2)"),
        (r"(?i)\\(math[a-z]+|text[a-z]*|operatorname|mbox|rm|it|bf|left|right)(?![a-z])\s*", ""),
        (r"[\\#]times|(?<=[\s\d\[(_])[x*](?=\s*10)", "×"),
        (r"\\cdot|[·⋅∙•~]|\\[,;:! ]|\\q?quad", " "),
        (r"\\mu\s*", "μ"),
        (r"\\pm", "±"),
        (r"\\(?=[a-zA-Z])", " "),
        (r"\*\*", "^"),
        (r"[\\${}]", ""),
        (r"\^\s*\(\s*([-+]?\d+)\s*\)", r"^\1"),
        (r"(?i)log[ _]*10", "log10"),
        (r"(?i)(?<![a-z])(km|cm|m(?=[ _p]))[ _]?p?s(\^?-1)?(?![a-z])", r"\1/s"),
        (r"(?i)(?<![a-z])p\.e\.?", "PE"),
        (r"(?i)(?<![a-z])d\.r\.u\.?", "dru"),
        (r"(?i)(?<![a-z])live[- ]?(?=day|year)", ""),
        # Words that run together, as in "bkgPerKeVKgDay", "energyeV" or "kevkgday"
        (r"(?:(?<=[a-z]{2})|(?<=eV))(?=[KM]eV|EV|Per(?![a-z])|Kg|Day|Ton|Y(ea)?r|DRU|Dru)", " "),
        (r"(?<=\bE)(?=[kM]?eV)|(?i:(?<=energy)(?=[km]?ev(?![a-z]))|(?<=kev)(?=kg|ton|per))", " "),
        (r"(?i)per ?cent(age)?|(?<![a-z])perc(?![a-z])", "%"),
        (r"(?i)per[ _]?mill?e?(?![a-z])", "‰"),
        (r"(?i)differential[- ]rate[- ]units?", "dru"),
        (r"(?i)milli[- _]?(?=[di]ru|cpd|hz)", "m"),
        (r"(?i)micro[- _]?(?=[di]ru|cpd|hz)", "μ"),
        (r"(?i)(kilo)[- ]?electron[- ]?volts?", "keV"),
        (r"(?i)(mega)[- ]?electron[- ]?volts?", "MeV"),
        (r"(?i)(?<![a-z])electron[- ]?volts?", "eV"),
        # keV_ee, keV (ee), keV electron equivalent; and the same for nuclear recoils
        (r"(?i)(?<=ev)[-_ ,]*(\()?(e\.?e\.?|er|electron[- ]equiv\w*)(?(1)\))(?![a-z])", "ee"),
        (r"(?i)(?<=ev)[-_ ,]*(\()?(n\.?r\.?|r|nuclear[- ]recoil)(?(1)\))(?![a-z])", "nr"),
        (r"(?i)((?:/|per) ?\(?[\d.]+ ?[km]?ev(?:ee|nr)?)[- ]bin(?![a-z])", r"\1"),
        (r"\s+", " "),
    )
]


def plain_text(text: str) -> str:
    r"""`text` without markup, and with ^ before each exponent.

    >>> plain_text(r"[$\mathrm{keV}_{ee}^{-1}$ kg⁻¹]")
    '[keVee^-1 kg^-1]'
    """
    text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", text))
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text.strip()
