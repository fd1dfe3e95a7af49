"""Where the work runs. `ehijax.cli.runtime` acts on these options."""

from ehijax.cli.parsing import Parser, add_flag, one_of

#: None of them can change a result.
OPTIONS = "device", "no_cache", "scheduler"


def add_options(parser: Parser) -> None:
    """The device, the compile cache, and a cluster."""
    group = parser.add_argument_group("running")
    group.add_argument("--device", **one_of("cpu", "gpu"), help="default: a GPU if there is one")
    add_flag(group, "--no-cache", "neither read nor write compiled programs")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
