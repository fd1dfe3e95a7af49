"""LaTeX becomes MathML as the site is built, so that a browser needs no script to show it."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    """Replace each formula that pymdownx.arithmatex has marked."""
    return _FORMULA.sub(_mathml, content)


def _mathml(formula: re.Match[str]) -> str:
    # A prime is raised already, and as a superscript it would be too small to see.
    tag, latex = formula[1], html.unescape(formula[2]).replace("'", r"\text{′}")
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):  # the converter passes these on as text
        raise PluginError(f"{unknown[0]} is not understood in the formula {latex}")
    mathml = mathml.replace("<mi>ln</mi>", '<mo lspace="0.17em" rspace="0.17em">ln</mo>')
    return f'<{tag} class="formula">{mathml}</{tag}>'
