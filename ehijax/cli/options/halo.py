"""The standard halo, and the highest speed of any halo."""

from argparse import Namespace

import numpy as np

from ehijax.cli.options.basis import SHELL_OPTIONS, has_shells
from ehijax.cli.options.particle import add_parameter
from ehijax.cli.parsing import Parser, add_number, flag_of, given, is_given, refuse
from ehijax.io.results.results import HaloCurve
from ehijax.physics.fields import defaults_of
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import parameters_of

_OPTIONS = parameters_of(StandardHalo)
_USUAL_V_MAX = 1000.0
_CURVE_POINTS = 201


def add_options(parser: Parser, *, needs: str | None = None) -> None:
    """The standard halo's parameters, which are refused without the option that it `needs`."""
    group = parser.add_argument_group("the standard halo")
    for name, parameter in _OPTIONS.items():
        if flag_of(name) not in parser.flags():  # or else the shells share it
            add_parameter(group, name, parameter, defaults_of(StandardHalo)[name])

    @parser.rule
    def check(args: Namespace) -> None:
        if needs and not is_given(args, needs):
            reason = f"describes the standard halo; add {flag_of(needs)}, or remove it"
            shared = SHELL_OPTIONS if has_shells(args) else ()
            refuse(args, [name for name in _OPTIONS if name not in shared], reason)


def add_curve(parser: Parser, *, always: bool = False) -> None:
    """A standard halo to draw over a result: if it has a cross section, or `always`."""
    add_number(parser, "--cross-section", "CM2", "draw the standard halo with this cross section")
    add_options(parser, needs=None if always else "cross_section")


def add_v_max(parser: Parser) -> None:
    """--v-max. With --standard-halo its default grows to hold that halo."""
    help = f"the highest speed (default: {_USUAL_V_MAX:g}, or as high as a --standard-halo needs)"
    add_number(parser, "--v-max", "KM/S", help)

    @parser.rule
    def hold_the_halo(args: Namespace) -> None:
        if args.v_max is None:
            end = end_of(halo_of(args)) if is_given(args, "standard_halo") else 0.0
            args.v_max = max(_USUAL_V_MAX, end)


def halo_of(args: Namespace) -> StandardHalo:
    """The standard halo."""
    return StandardHalo(**given(args, _OPTIONS))


def end_of(halo: StandardHalo) -> float:
    """The speed of its fastest WIMPs on Earth [km/s]."""
    return float(halo.v_escape + halo.v_earth)


def curve_of(args: Namespace, wimp: Wimp, *, modulation: bool = False) -> HaloCurve | None:
    """The curve that --cross-section asks for, if any."""
    if args.cross_section is None:
        return None
    return halo_curve(
        halo_of(args), wimp, args.cross_section, modulation=modulation, **given(args, ["v_orbit"])
    )


def halo_curve(
    halo: StandardHalo,
    wimp: Wimp,
    cross_section: float,
    *,
    modulation: bool = False,
    **orbit: float,
) -> HaloCurve:
    """The `halo`'s function, or its modulation, up to beyond its end."""
    v = np.linspace(0, 1.1 * end_of(halo), _CURVE_POINTS)
    if modulation:
        eta = halo.eta_modulation(v, wimp, cross_section, **orbit)
    else:
        eta = halo.eta(v, wimp, cross_section)
    return HaloCurve(halo, cross_section, v, np.asarray(eta))
