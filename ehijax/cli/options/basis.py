"""What the halo is made of: steps or Galactic shells, and what only shells can use."""

from argparse import Namespace, _ActionsContainer
from typing import Any

from ehijax.cli.options.particle import add_parameter
from ehijax.cli.parsing import Parser, given, is_given, number, one_of, refuse
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.physics.fields import defaults_of
from ehijax.physics.parameters import parameters_of
from ehijax.physics.seasons import V_SUN
from ehijax.response.basis import QUANTITIES
from ehijax.response.shells import GalacticShells

#: The standard halo shares --v-earth and --v-escape.
SHELL_OPTIONS = parameters_of(GalacticShells)

_NEEDS_SHELLS = "is for Galactic shells; add --basis shells, or remove it"


def add_options(parser: Parser) -> None:
    """--basis, the shells' parameters, and --total-rate."""
    group = parser.add_argument_group("annual modulation")
    help = "steps, or shells that are isotropic in the Galaxy and fit modulation amplitudes too"
    group.add_argument("--basis", **one_of("steps", "shells"), help=help)
    for name, parameter in SHELL_OPTIONS.items():
        add_parameter(group, name, parameter, defaults_of(GalacticShells)[name])
    add_v_sun(group)
    group.add_argument(
        "--total-rate",
        nargs=4,
        type=number,
        metavar=("LOW", "HIGH", "RATE", "ERROR"),
        help="bound the signal under the first detector's amplitudes, from LOW to HIGH, by its"
        " measured rate per kg, day and unit",
    )

    @parser.rule
    def check(args: Namespace) -> None:
        if not has_shells(args):
            refuse(args, ["v_orbit", "total_rate"], _NEEDS_SHELLS)


def add_v_sun(group: _ActionsContainer) -> None:
    """--v-sun, which shells and a Galactic halo share."""
    help = f"the Sun's velocity [km/s] (for --galactic-halo: {' '.join(map(str, V_SUN))})"
    group.add_argument("--v-sun", nargs=3, type=number, metavar=tuple("XYZ"), help=help)


def add_quantity(parser: Parser, *more: str) -> None:
    """--quantity, with any `more` choices."""
    help = "the halo function's yearly average, or with --basis shells its amplitude"
    help += "; or with a family the share that is faster" * bool(more)
    parser.add_argument(
        "--quantity", **one_of(*QUANTITIES, *more), default=QUANTITIES[0], help=help
    )

    @parser.rule
    def check(args: Namespace) -> None:
        if args.quantity == "modulation" and not has_shells(args):
            raise InputError(f"--quantity modulation {_NEEDS_SHELLS}")


def has_shells(args: Namespace) -> bool:
    """Whether the basis is `GalacticShells`."""
    return getattr(args, "basis", None) == "shells"


def basis_of(args: Namespace) -> GalacticShells | None:
    """The likelihood's basis."""
    return shells_of(args) if has_shells(args) else None


def shells_of(args: Namespace) -> GalacticShells:
    """The shells, which beside a Galactic halo have its Sun."""
    sun: dict[str, Any] = {"v_sun": V_SUN} if is_given(args, "galactic_halo") else {}
    return GalacticShells(**sun | given(args, [*SHELL_OPTIONS, "v_sun"]))


def with_total_rate(args: Namespace, detectors: tuple[Detector, ...]) -> tuple[Detector, ...]:
    """The `detectors`, and after them the bound of any --total-rate."""
    if args.total_rate is None:
        return detectors
    if not (modulated := [detector for detector in detectors if detector.is_modulation]):
        raise InputError("--total-rate bounds the signal under amplitudes; add a detector of them")
    *edges, rate, error = args.total_rate
    return *detectors, modulated[0].total_rate(edges, rate, error)
