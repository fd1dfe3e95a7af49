"""The verb `plot`."""

import json
from argparse import Namespace
from pathlib import Path

from ehijax.cli.options import files
from ehijax.cli.parsing import Parser
from ehijax.io.results.files import load_record
from ehijax.plot import figures

HELP = "redraw result files"


def add_options(parser: Parser) -> None:
    """The files, and where and how to draw them."""
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="results, JSON or CSV")
    files.add_response(parser)
    files.add_options(parser, "write the plot here (default: beside FILE)", always_draws=True)


def run(args: Namespace) -> None:
    """Draw result files again, and print their tables."""
    paths, tables = [], []
    for file in args.files:
        record, folder = load_record(file), args.out or file.parent
        files.require_writable(folder)
        figure = figures.figure_of(record, response=args.response)
        paths += figures.save(figure, folder, file.stem, args.format)
        tables.append(record.result.summary().text())
    print(json.dumps({"files": list(map(str, paths))}) if args.json else "\n\n".join(tables))
    files.announce(args, paths)
