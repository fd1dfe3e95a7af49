"""A given halo or a family round it, and the highest speed of any halo."""

import functools
import re
from argparse import Namespace
from typing import Any

import numpy as np

from ehijax.cli.options.basis import SHELL_OPTIONS, add_v_sun, has_shells
from ehijax.cli.options.particle import add_parameter
from ehijax.cli.parsing import (
    Parser,
    add_flag,
    add_number,
    flag_of,
    given,
    is_given,
    number,
    one_of,
    refuse,
)
from ehijax.cli.remedies import keywords_as_flags
from ehijax.errors import InputError
from ehijax.io.halos import load_halo
from ehijax.io.results.results import HaloCurve
from ehijax.likelihood.model import highest_speed
from ehijax.physics.fields import defaults_of
from ehijax.physics.galactic_halo import GalacticHalo
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import Halo, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import parameters_of
from ehijax.physics.tabulated_halo import FRAMES, KINDS
from ehijax.response.sampling import USUAL_V_MAX

_OPTIONS = parameters_of(StandardHalo)
_FAMILY = "deviation", "substructure"
#: The options that make use of a halo, in the verbs that have them.
_USES = "standard_halo", "cross_section", *_FAMILY
_CURVE_POINTS = 201


def add_options(parser: Parser, *, always: bool = False) -> None:
    """A standard or Galactic halo, or a file. Unless it is `always` used, an option must use it."""
    if "--halo" in parser.flags():
        return
    group = parser.add_argument_group("the halo")
    for name, parameter in _OPTIONS.items():
        if flag_of(name) not in parser.flags():  # or else the shells share it
            add_parameter(group, name, parameter, defaults_of(StandardHalo)[name])
    help = "in place of the standard halo, one that uses dates and live time (v0: 238)"
    add_flag(group, "--galactic-halo", help)
    if "--v-sun" not in parser.flags():
        add_v_sun(group)
    group.add_argument(
        "--stream",
        action="append",
        nargs=6,
        type=number,
        metavar=("RHO", "V0", "V_ESCAPE", "X", "Y", "Z"),
        help="add to the Galactic halo one that has the velocity X Y Z; again for each further one",
    )
    help = "a table in place of the standard halo; again for each further reference of a family"
    group.add_argument("--halo", action="append", metavar="FILE", help=help)
    group.add_argument("--halo-kind", **one_of(*KINDS), help="it holds f(v), or the mean 1/v")
    group.add_argument("--halo-frame", **one_of(*FRAMES), help="its speeds are in this frame")
    group.add_argument("--halo-column", metavar="NAME", help="of its values, if it has several")

    @parser.rule
    def check(args: Namespace) -> None:
        shared = SHELL_OPTIONS if has_shells(args) else ()
        own = [name for name in _OPTIONS if name not in shared]
        if args.galactic_halo:
            refuse(args, ["halo", "v_earth", "v_orbit"], "is replaced by --galactic-halo; keep one")
        else:
            moving = ["stream"] if has_shells(args) else ["stream", "v_sun"]
            refuse(args, moving, "describes a halo that moves; add --galactic-halo")
        if args.halo:
            refuse(
                args, [x for x in own if x in ("v0", "v_escape")], "is replaced by --halo; keep one"
            )
        else:
            refuse(args, ["halo_kind", "halo_frame", "halo_column"], "describes a file; add --halo")
        is_named = (args.halo or args.galactic_halo) and hasattr(args, "standard_halo")
        if is_named and not (given(args, _FAMILY) and hasattr(args, "nodes")):
            args.standard_halo = True
        if not (always or given(args, _USES) or has_family(args)):
            use = next(flag_of(x) for x in _USES if hasattr(args, x))
            if hasattr(args, "basis") and given(args, ["v_earth", "v_escape"]):
                use = f"--basis shells or {use}"
            refuse(
                args,
                [*own, "halo", "galactic_halo"],
                f"describes a given halo; add {use}, or remove it",
            )
        if getattr(args, "v_max", 0) is None:
            args.v_max = _highest_speed(args)


def add_family(parser: Parser) -> None:
    """The options that make a family of the halo."""
    group = parser.add_argument_group("a family of halos round it")
    add_number(group, "--deviation", "SHARE", "by which each speed's share may change, such as 0.5")
    add_number(group, "--substructure", "SHARE", "of the density at any speeds; 1 is any halo")


def add_curve(parser: Parser, *, always: bool = False) -> None:
    """A halo to draw over a result: if it has a cross section, or `always`."""
    add_number(parser, "--cross-section", "CM2", "draw the halo with this cross section")
    add_options(parser, always=always)


def add_v_max(parser: Parser) -> None:
    """--v-max, whose default `add_options` sets."""
    help = f"the highest speed (default: {USUAL_V_MAX:g}, or as high as a given halo needs)"
    add_number(parser, "--v-max", "KM/S", help)


def has_family(args: Namespace) -> bool:
    """Whether the options describe a family."""
    return bool(given(args, _FAMILY)) or (hasattr(args, "deviation") and len(args.halo or ()) > 1)


def family_of(args: Namespace) -> HaloFamily:
    """The family, which without its options has one member."""
    return HaloFamily(_halos(args), **given(args, _FAMILY))


def halo_of(args: Namespace) -> Halo:
    """The one halo."""
    if len(halos := _halos(args)) > 1:
        raise InputError("this takes one halo; give --halo once")
    return halos[0]


def curve_of(args: Namespace, wimp: Wimp, *, modulation: bool = False) -> HaloCurve | None:
    """The halo with --cross-section, if that is given."""
    if args.cross_section is None:
        return None
    return halo_curve(
        halo_of(args), wimp, args.cross_section, modulation=modulation, **given(args, ["v_orbit"])
    )


def halo_curve(
    halo: Halo, wimp: Wimp, cross_section: float, *, modulation: bool = False, **orbit: float
) -> HaloCurve:
    """The `halo`'s function, or its modulation, up to beyond its end."""
    v = np.linspace(0, 1.1 * float(halo.fastest), _CURVE_POINTS)
    if not modulation:
        return HaloCurve(halo, cross_section, v, np.asarray(halo.eta(v, wimp, cross_section)))
    eta = modulated(halo).eta_modulation(v, wimp, cross_section, **orbit)
    return HaloCurve(halo, cross_section, v, np.asarray(eta))


def modulated(halo: Halo) -> Any:
    """`halo`, if its annual modulation is known."""
    if not (halo.moves or isinstance(halo, StandardHalo)):
        raise InputError("a table of speeds does not tell the modulation; remove --halo")
    return halo


def _highest_speed(args: Namespace) -> float:
    is_fitted = is_given(args, "standard_halo") or has_family(args)
    return float(max(map(highest_speed, _halos(args)))) if is_fitted else USUAL_V_MAX


def _halos(args: Namespace) -> list[Halo]:
    if args.galactic_halo:
        sun = given(args, ["v_sun"])
        streams = [GalacticHalo(x[1], x[2], x[0], x[3:], **sun) for x in args.stream or ()]
        return [sum(streams, GalacticHalo(**given(args, _OPTIONS), **sun))]
    if not args.halo:
        return [StandardHalo(**given(args, _OPTIONS))]
    stated = {"kind": args.halo_kind, "frame": args.halo_frame, "column": args.halo_column}
    try:
        return list(
            map(
                functools.partial(load_halo, **stated, **given(args, ["rho", "v_earth"])), args.halo
            )
        )
    except InputError as error:
        message = keywords_as_flags(str(error), stated)
        raise InputError(re.sub(f"--({'|'.join(stated)})", r"--halo-\1", message)) from None
