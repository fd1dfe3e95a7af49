"""The words of a plot: its title, and the symbols and units of parameters."""

import dataclasses
import re
from typing import Any

from ehijax.likelihood.model import Likelihood
from ehijax.physics.fields import Choice, Parameter, Tables, kinds_of, spelling
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.parameters import declared, parameters_of, without
from ehijax.plot.style import literal
from ehijax.results.charts import Chart, detector_names, symbol

#: The characters of a title that fit over a panel.
_LONGEST = 48
_MEDIATOR = "mediator_mass"


def title_of(likelihood: Likelihood) -> str:
    """The detectors and the WIMP."""
    name, (whole, mass) = literal(detector_names(likelihood)), wimp_labels(likelihood.wimp)
    return short([name, whole], [name, mass], [whole], [mass])


def short(*choices: list[str]) -> str:
    """The first of the `choices` whose parts fit one short line."""
    for first, *rest in choices:
        text = ": ".join(filter(None, [first, ", ".join(filter(None, rest))]))
        plain = re.sub(r"\\[a-zA-Z]+(?![a-zA-Z{])", "x", re.sub(r"\\math\w+|[${}_^]", "", text))
        if len(plain) <= _LONGEST:
            return text
    return ""


def chart_title(chart: Chart) -> str:
    """As much of its title, its WIMP and its remark as fits."""
    wimp, varied = chart.wimp, (chart.x.label, chart.y.label)
    whole, mass = ("", "") if wimp is None else wimp_labels(wimp, varied)
    name, remark = literal(chart.title), literal(chart.remark)
    if text := short([name, whole, remark]):
        return text
    if chart.lines > 1 or (wimp and _mediators(wimp, varied)):
        lines = short([name, remark], [name], [remark]), short([whole], [mass])
        return "\n".join(filter(None, lines))
    return short([name, whole], [name, mass], [whole], [name], [mass])


def shared(first: str, second: str) -> tuple[str, str]:
    """What two titles have in common, and what else the `second` says."""
    one, two = (re.split(r": |, |\n", x) for x in (first, second))
    if one == two:
        return first, ""
    both = [x for x in two if x in one]
    common = short(["", *both]) or f"{both[0]}\n{', '.join(both[1:])}" if both else ""
    return common, ", ".join(x for x in two if x not in one)


def axis_label(name: str, wimp: Wimp | None = None) -> str:
    """The symbol and the unit of a parameter. Any other `name` is the label already."""
    if not re.fullmatch(r"[\w.]+", name):
        return name
    unit = _unit(declared(name, wimp))
    return f"{symbol(name, wimp)} [{unit}]" if unit else symbol(name, wimp)


def wimp_labels(wimp: Wimp, varied: tuple[str, ...] = ()) -> tuple[str, str]:
    """The WIMP's interaction and parameters, and its mass and δ alone; less the `varied` ones."""
    mediators, wimp = _mediators(wimp, varied), without(wimp, varied)
    mass = "" if wimp.mass is None else "$m$ = ${:.4g}$ {}".format(*wimp.readable_mass())
    kinematics = [
        mass,
        *_words(Wimp, {"delta": wimp.delta or None, "excited": wimp.excited or None}),
    ]
    whole = [*kinematics, *_words(Wimp, {"interaction": wimp.interaction}), *mediators]
    if wimp.interaction.signal != "nuclear":  # these change what the axes mean
        kinematics.append(wimp.interaction.declared().label)
    return ", ".join(filter(None, whole)), ", ".join(filter(None, kinematics + mediators))


def _mediators(wimp: Wimp, varied: tuple[str, ...]) -> list[str]:
    """The mediator of each interaction that has the choice of one, unless its mass is `varied`."""
    if any(x.endswith(_MEDIATOR) for x in varied) or not isinstance(wimp.interaction, Interaction):
        return []
    masses = (vars(x)[_MEDIATOR] for x in wimp.interaction.with_parts() if _MEDIATOR in vars(x))
    return list(map(_mediator, masses))


def _mediator(mass: float | None) -> str:
    if mass is None or mass == 0:
        return "heavy mediator" if mass is None else "massless mediator"
    unit, size = ("GeV", 1.0) if mass >= 1 else ("MeV", 1e-3) if mass >= 1e-3 else ("keV", 1e-6)
    return rf"$m_\phi$ = ${mass / size:.4g}$ {unit}"


def _words(owner: type, settings: dict[str, Any]) -> list[str]:
    """The numbers, choices and interactions among the `settings` of a dataclass."""
    found, kinds, parameters = [], kinds_of(owner), parameters_of(owner)
    for name, value in settings.items():
        if name == _MEDIATOR:  # `_mediators` words it
            continue
        if isinstance(kinds.get(name), Choice):
            found.append(literal(f"{name.replace('_', ' ')} {spelling(value)}"))
        elif isinstance(kinds.get(name), Tables):
            found += (literal(f"{element}: {table}") for element, table in value.items())
        elif _is_number(value):
            about = parameters.get(name) or declared(name)
            number = f"${float(value):.4g}$ {_unit(about)}".rstrip()
            found.append(f"{about.label or literal(name)} = {number}")
        else:
            for part in value if isinstance(value, tuple | list) else [value]:
                if isinstance(part, Interaction):
                    found += [literal(part.declared().label), *_words(type(part), part.settings())]
                elif dataclasses.is_dataclass(part) and not isinstance(part, type):
                    found += _words(type(part), vars(part))
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value.item() if getattr(value, "shape", None) == () else value, int | float)


def _unit(parameter: Parameter) -> str:
    return re.sub(r"\^(-?\d+)", r"$^{\1}$", parameter.unit)
