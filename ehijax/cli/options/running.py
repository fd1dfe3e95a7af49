"""Where the work runs. `ehijax.cli.runtime` acts on these options."""

import re
from argparse import Namespace

from ehijax.cli.parsing import Parser, add_flag, add_number, one_of, whole
from ehijax.errors import InputError

_PROCESS_OPTIONS = "coordinator", "processes", "process_id"
#: None of them can change a result.
OPTIONS = "device", "no_cache", "scheduler", *_PROCESS_OPTIONS


def add_options(parser: Parser) -> None:
    """The device, the compile cache, and a cluster or several processes."""
    group = parser.add_argument_group("running")
    group.add_argument("--device", **one_of("cpu", "gpu"), help="default: a GPU if there is one")
    add_flag(group, "--no-cache", "neither read nor write compiled programs")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or where process 0 listens")
    add_number(group, "--processes", "N", "how many share the work", type=whole(1, 10**5))
    add_number(group, "--process-id", "I", "which this is, from 0", type=whole(0, 10**5))
    parser.rule(_check_processes)


def _check_processes(args: Namespace) -> None:
    given = [getattr(args, key) is not None for key in _PROCESS_OPTIONS]
    if not any(given):
        return
    if args.scheduler:
        raise InputError("--scheduler and --coordinator are two ways to share work; keep one")
    if not all(given):
        raise InputError("--coordinator, --processes and --process-id go together; give all three")
    port = re.fullmatch(r".+:(\d{1,5})", args.coordinator)
    if not port or not 0 < int(port[1]) < 65536:
        raise InputError("--coordinator is not a host and a port; write it like node01:29500")
    if args.process_id >= args.processes:
        raise InputError(f"--process-id counts from 0; give one below {args.processes}")
