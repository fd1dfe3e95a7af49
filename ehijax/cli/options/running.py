"""Where the work runs. `ehijax.cli.runtime` acts on these options."""

from ehijax.cli.parsing import Parser, add_flag, add_number, one_of, whole
from ehijax.runtime.cores import MAX_CORES

#: None of them can change a result.
OPTIONS = "device", "cores", "no_cache", "scheduler"


def add_options(parser: Parser) -> None:
    """The device, the cores, the compile cache, and a cluster."""
    group = parser.add_argument_group("running")
    group.add_argument("--device", **one_of("cpu", "gpu"), help="default: a GPU if there is one")
    add_number(group, "--cores", "N", "that share work (default: all)", type=whole(1, MAX_CORES))
    add_flag(group, "--no-cache", "neither read nor write compiled programs")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.needs("--cores", lambda args: args.device != "gpu", "with --device gpu")
