"""The verb `plot`."""

import json
from argparse import Namespace

from ehijax.cli import figures, output
from ehijax.io.results.files import load_record


def run(args: Namespace) -> None:
    """Draw result files again, and print their tables."""
    paths, tables = [], []
    for file in args.files:
        record, folder = load_record(file), args.out or file.parent
        output.require_writable(folder)
        figure = figures.figure_of(record, response=args.response)
        paths += figures.save(figure, folder, file.stem, args.format)
        tables.append(record.result.summary().text())
    print(json.dumps({"files": list(map(str, paths))}) if args.json else "\n\n".join(tables))
    output.announce(args, paths)
