"""First and later calls in CPU time, each in a new process, against those of a plain band."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks import verbs
from benchmarks.samples import PLAIN, SAMPLES, Call
from benchmarks.timing import compilations, in_own_process

#: The most that a first call may cost, in first bands, and the most memory of a process [GB].
_FIRST, _MEMORY = 3, 1.5
#: The later calls are at these factors on the mass.
_LATER = 1.03, 0.96


class Cost(NamedTuple):
    first: float  #: with the imports
    later: float
    compiled: int  #: by the later calls
    is_certified: bool


def all_calls() -> dict[str, Call]:
    return SAMPLES | dict(verbs.calls())


def table(quick: bool) -> Iterator[str]:
    """The lines of the table. A `quick` one has only the samples."""
    unit, _ = in_own_process(_cost, PLAIN, 20)
    command = (0.0, 0.0) if quick else _command("band cdms-ii-si --mass 9 --points 60")
    yield f"A plain band takes {unit.first:.2f} s of CPU at first, and {unit.later:.3f} s later."
    if not quick:
        yield f"Its command takes {command[0]:.2f} s, and {command[1]:.2f} s with a full cache."
    yield ""
    yield "| work | first call | later call | later programs | GB | command, first | again |"
    yield "|---" * 7 + "|"
    for name, call in list((SAMPLES if quick else all_calls()).items())[1:]:
        cost, memory = in_own_process(_cost, name, 1)
        cells = [
            name if cost.is_certified else f"{name}, **not certified**",
            _cell(cost.first / unit.first, _FIRST),
            _cell(cost.later / unit.later, call.later)
            + (f" (≤ {call.later})" if call.later else ""),
            _cell(cost.compiled, 0),
            _cell(memory, _MEMORY),
        ]
        if call.command:
            first, again = _command(call.command)
            cells += [_cell(first / command[0], _FIRST), _cell(again / command[1], None)]
        yield f"| {' | '.join([*cells, '', ''][:7])} |"


def _cell(ratio: float, bound: float | None) -> str:
    text = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
    return text if bound is None or ratio <= bound else f"**{text}**"


def _cost(name: str, repeats: int) -> Cost:
    work, compiled = all_calls()[name].work, compilations()
    results, first = [work(1.0)], time.process_time()
    compiled.clear()
    results += [work(factor) for factor in _LATER * repeats]
    later = (time.process_time() - first) / (len(results) - 1)
    return Cost(first, later, len(compiled), all(getattr(x, "certified", True) for x in results))


def _command(line: str) -> tuple[float, float]:
    """The CPU time of a command with an empty cache, and then of the same again."""
    with tempfile.TemporaryDirectory() as cache:

        def run() -> float:
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            arguments, settings = line.split(), os.environ | {"XDG_CACHE_HOME": cache}
            subprocess.check_output([sys.executable, "-m", "ehijax", *arguments], env=settings)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

        return run(), run()
