"""The likelihood: where its steps may lie, and how they are found."""

from ehijax.cli.job import Job
from ehijax.cli.options import basis, halo
from ehijax.cli.parsing import Parser, add_number, one_of, whole
from ehijax.likelihood.model import Likelihood


def add_options(parser: Parser) -> None:
    """--v-min, --v-max, --nodes and --slots, the basis, and any family of halos."""
    add_number(parser, "--v-min", "KM/S", "the lowest speed of a step", default=0.0)
    halo.add_v_max(parser)
    for flag, help in (
        ("--nodes", "how many speeds a step may try; raise it to check the accuracy"),
        ("--slots", "how many steps the solver can hold; raise it if a result is not certified"),
    ):
        add_number(parser, flag, "N", help, type=whole(1, 10**6))
    basis.add_options(parser)
    halo.add_options(parser)
    halo.add_family(parser)


def add_method(parser: Parser) -> None:
    """The solver."""
    choice = one_of("exchange", "multistart")
    parser.add_argument("--method", **choice, default="exchange", help="default: exchange")


def likelihood_of(job: Job) -> Likelihood:
    """The joint likelihood of the detectors."""
    options = {key: getattr(job.args, key) for key in ("v_min", "v_max", "nodes", "slots")}
    detectors = basis.with_total_rate(job.args, job.detectors)
    if halo.has_family(job.args):
        options["family"] = halo.family_of(job.args)
    return Likelihood(detectors, job.wimp, basis=basis.basis_of(job.args), **options)
