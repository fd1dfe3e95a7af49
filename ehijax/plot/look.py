"""A user's colour, label and line style, and how a result stands out from one already drawn."""

from collections.abc import Sequence
from typing import Any, TypedDict

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D

from ehijax.errors import InputError, unknown
from ehijax.plot import style
from ehijax.results.charts import (
    Contours,
    Curve,
    Layer,
    Markers,
    Math,
    Ranges,
    Rule,
    Staircase,
    Survivors,
)
from ehijax.results.result import Result

#: The roles of curves that need a name each, as they are different limits.
_LIMITS = "limit", "reference", "joint", "observed", "median"


class Pen(TypedDict, total=False):
    """The `color` of all that a plot draws, and the `linestyle` of its main lines."""

    color: Any
    linestyle: Any


class Look(Pen, total=False):
    """With those, its `label` in the legend. Of several limits, that leads the name of each."""

    label: str | None


def checked(look: Look) -> Look:
    """`look` without what is None, refused unless matplotlib knows it."""
    for name in look.keys() - Look.__optional_keys__:
        raise unknown("option of a plot", name, sorted(Look.__optional_keys__))
    given: Any = {name: x for name, x in look.items() if x is not None}
    if not is_color_like(given.get("color", "black")):
        raise InputError(f'{given["color"]!r:.40} is no colour; give one such as "C1" or "#0072B2"')
    try:
        Line2D([], [], linestyle=given.get("linestyle", "-"))
    except (ValueError, TypeError):
        raise InputError(
            f'{given["linestyle"]!r:.40} is no line style; give "-", "--", "-." or ":"'
        ) from None
    return given


def pen(look: Look) -> dict[str, Any]:
    """The colour and the line style of a `look`, as far as it has them."""
    return {name: x for name, x in look.items() if name != "label"}


def family_of(layers: Sequence[Layer]) -> str:
    """What kind of thing some `layers` show, if a second of that kind would hide the first."""
    match layers[0] if layers else None:
        case Contours() | Survivors():
            return "map"
        case Ranges():
            return "band"
        case Curve(role="fit"):
            return "best"
        case Curve(role="", label=""):
            return "profile"
    return ""


def drawn_before(family: str, ax: Axes) -> int:
    """How many results of a `family` the axis shows."""
    return sum(x.get_gid() == family for x in ax.artists)


def beside_others(look: Look, family: str, ax: Axes, name: str) -> Look:
    """`look`, with the next colour and this `name` if the axis has one of its `family` already."""
    if not family:
        return look
    count, mark = drawn_before(family, ax), Artist()
    mark.set(gid=family, visible=False)
    ax.add_artist(mark)
    if not count:
        return look
    return {"color": style.OVERLAID[(count - 1) % len(style.OVERLAID)], "label": name, **look}


def named(layers: Sequence[Layer], label: str) -> list[tuple[Layer, str]]:
    """The `layers` under a `label`, or without names for "". A result among them gets its own."""
    limits: Any = [x for x in layers if isinstance(x, Curve) and x.role in _LIMITS]
    if label and len(limits) > 1 and not any(isinstance(x, Result) for x in layers):
        heads = {x.label.rpartition(", ")[0] for x in limits}
        shared = f"{heads.pop()}, " if len(heads) == 1 else ""
        return [(_led_by(x, label, shared), "") for x in layers]
    return [(_under(x, label, i == 0), label * (i == 0)) for i, x in enumerate(layers)]


def _led_by(layer: Any, label: str, shared: str) -> Layer:
    def led(own: str) -> Math:
        return Math(f"{label}, {style.literal(own).removeprefix(style.literal(shared))}")

    if isinstance(layer, Ranges):
        return layer._replace(labels=list(map(led, layer.labels)))
    return layer._replace(label=led(layer.label)) if layer.label else layer


def _under(layer: Any, label: str, is_first: bool) -> Layer:
    """One `layer` of a result that has this `label`. What states a level keeps that."""
    if isinstance(layer, Ranges) and is_first and label:
        levels = [f", {x.partition(' (')[0]}" if x else "" for x in layer.labels]
        return layer._replace(labels=[Math(label + x) for x in levels] or [Math(label)])
    if isinstance(layer, Ranges):
        return layer._replace(labels=())
    if isinstance(layer, Markers) and label and (is_first or layer.role == "note"):
        return _led_by(layer, label, "")
    is_key = isinstance(layer, Markers) and layer.role != "best"
    is_other = isinstance(layer, Curve) and layer.role in (*_LIMITS, "halo", "allowed")
    if isinstance(layer, Result | Rule | Staircase) or (not is_first and (is_key or is_other)):
        return layer
    return layer._replace(label=Math(label if is_first else ""))
