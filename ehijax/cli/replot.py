"""The verb `plot`."""

import json
from argparse import Namespace

from ehijax.cli import figures, output
from ehijax.report.files import load_record
from ehijax.report.results import summary_of


def run(args: Namespace) -> None:
    """Draw a result file again, and print its table."""
    record = load_record(args.file)
    folder = args.out or args.file.parent
    output.require_writable(folder)
    figure = figures.figure_of(record, response=args.response)
    paths = figures.save(figure, folder, args.file.stem, args.format)
    listing = json.dumps({"files": list(map(str, paths))})
    print(listing if args.json else summary_of(record.result).text())
    output.announce(args, paths)
