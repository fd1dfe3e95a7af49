"""Levels from toys."""

from typing import Any

from ehijax.cli.job import Job
from ehijax.cli.parsing import Parser, add_number, add_seed, whole


def add_options(parser: Parser, help: str = "take the critical Delta L from N toys") -> None:
    """--calibrate and --seed."""
    add_number(parser, "--calibrate", "N", help, type=whole(0, 10**6), default=0)
    add_seed(parser)


def keywords(job: Job) -> dict[str, Any]:
    """Those of the library's verbs. Only a calibration takes long enough to keep checkpoints."""
    count, checkpoint = job.args.calibrate, job.checkpoint if job.args.calibrate else None
    return {
        "calibrate": count,
        "seed": job.args.seed,
        "progress": job.progress,
        "checkpoint": checkpoint,
    }
