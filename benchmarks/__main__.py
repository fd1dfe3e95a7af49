"""Measure ehijax against its peers and targets: python -m benchmarks [--quick] [--out DIR]."""

import argparse
import contextlib
import importlib.metadata
import platform
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from benchmarks import calls, device
from benchmarks.timing import Target
from ehijax.runtime.cores import cores
from ehijax.runtime.gpus import share_memory

if TYPE_CHECKING:
    from benchmarks.speed import Contender

PARTS = ("scans", "new_mass", "first_calls", "edits", "many_events", "long_curves", "toys", "maps")
PARTS += ("cluster", "new_physics", "gradients")
#: These need neither the peers nor their packages.
TABLES = ("calls", "device")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller samples and sizes")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for table and plot")
    parser.add_argument("--only", nargs="+", choices=PARTS + TABLES, default=PARTS + TABLES)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    lines = []

    def say(*texts: str) -> None:
        print(*texts, sep="\n", flush=True)
        lines.extend(texts)

    share_memory()
    say(hardware(), "")
    if parts := [x for x in arguments.only if x in PARTS]:
        against_targets(parts, arguments.quick, say, arguments.out)
    for name, table in (("calls", calls.table(arguments.quick)), ("device", device.table())):
        if name in arguments.only:
            for line in table:
                say(line)
            say("")
    (arguments.out / "benchmark.md").write_text("\n".join(lines), encoding="utf-8")


def against_targets(parts: list[str], quick: bool, say: Callable[..., None], out: Path) -> None:
    from benchmarks.speed import Run

    run = Run(quick)
    say("| contender | points | per point | compile | right |", "|---|---|---|---|---|")
    say(*map(contender_row, run.contenders.values()), "")
    say("| work | time | ratio | target | check |", "|---|---|---|---|---|")
    for part in parts:
        for target in getattr(run, part)():
            say(target_row(target))
    say("")
    plot(list(run.contenders.values()), out / "benchmark.png")


def hardware() -> str:
    info, versions = Path("/proc/cpuinfo"), []
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    for name in ("jax", "optax", "cvxpy", "clarabel", "scipy"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    return (
        f"{names[0] if names else platform.processor()}, {cores()} cores; JAX devices:"
        f" {jax.device_count()} × {jax.devices()[0].device_kind}; Python"
        f" {platform.python_version()}, {', '.join(versions)}"
    )


def duration(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * factor:.3g} {unit}"


def contender_row(row: "Contender") -> str:
    right = "" if row.right is None else f"{row.right:.1%}"
    times = f"{duration(row.seconds_per_point)} | {row.compile_seconds:.1f} s"
    return f"| {row.name} | {row.points:,} | {times} | {right} |"


def target_row(row: Target) -> str:
    ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
    bound = "" if row.bound is None else f"{'≥' if row.at_least else '≤'} {row.bound:g}"
    bound += "" if row.met else ", **missed**"
    return f"| {row.work} | {duration(row.seconds)} | {ratio} {row.unit} | {bound} | {row.check} |"


def plot(contenders: list["Contender"], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.4, 2.4), layout="constrained")
    ax = figure.subplots()
    seconds = [row.seconds_per_point for row in contenders]
    colours = ["#0072B2" if row.name.startswith("ehijax") else "#999999" for row in contenders]
    bars = ax.barh([row.name for row in contenders], seconds, color=colours, log=True)
    ax.bar_label(bars, list(map(duration, seconds)), padding=3)
    ax.set(xlabel="seconds per pinned point", xlim=(min(seconds) / 3, max(seconds) * 12))
    ax.invert_yaxis()
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
