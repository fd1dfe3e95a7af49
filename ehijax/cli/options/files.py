"""Where files go, and in what form. This module does not import JAX."""

import tempfile
from argparse import Namespace
from pathlib import Path

from ehijax.cli.parsing import Parser, add_flag, one_of, refuse
from ehijax.errors import InputError

#: None of them can change a result.
OPTIONS = "out", "format", "json", "response", "notes"


def add_options(
    parser: Parser,
    help: str = "write JSON, CSV and a plot here",
    *,
    required: bool = False,
    always_draws: bool = False,
) -> None:
    """--out, --format and --json. Unless the verb `always_draws`, a plot needs --out."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="DIR", help=help, required=required)
    formats = one_of("png", "pdf", "svg")
    group.add_argument("--format", **formats, nargs="+", help="of plots (default: png)")
    add_flag(group, "--json", "print one JSON object in place of the table")
    if not always_draws:
        parser.rule(_check_plot)


def add_notes(parser: Parser) -> None:
    """--notes."""
    add_flag(parser, "--notes", "also print the general caveats, which the files always hold")


def add_response(parser: Parser) -> None:
    """--response."""
    add_flag(parser, "--response", "draw H_a, xi and q(v) beside a best fit")


def require_writable(folder: Path) -> None:
    """Make `folder`, and find out before any long work whether it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}); choose another folder with --out"
        ) from None


def announce(args: Namespace, paths: list[Path]) -> None:
    """List the files that were written, unless the output is to be JSON alone."""
    if not args.json:
        print("", *(f"Wrote {path}" for path in paths), sep="\n")


def _check_plot(args: Namespace) -> None:
    if args.out is None:
        refuse(args, ("format", "response"), "is about the plot; add --out DIR")


def add_data(parser: Parser) -> None:
    """--data, the folders of any releases."""
    help = "where a collaboration's release was downloaded to"
    parser.add_argument("--data", nargs="+", metavar="FOLDER", help=help)
