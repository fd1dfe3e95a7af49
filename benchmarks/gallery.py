"""The CDMS-II-Si verdict for each operator: `python -m benchmarks.gallery [folder]`."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import ehijax as ehi
from ehijax.physics.interactions.operators import OPERATORS
from ehijax.plot.figures import Figure

MASS = 9.0
NULLS = "supercdms-2014", "lux-2013-zero"
#: c_p and c_n. The first pair gets a panel for each operator.
COUPLINGS = {"isoscalar": (1, 1), "isovector": (1, -1), "protons": (1, 0), "neutrons": (0, 1)}
SPEEDS = np.linspace(350.0, 950.0, 61)

Verdicts = dict[str, list[ehi.Comparison]]


def verdicts() -> Verdicts:
    """For each pair of couplings, the verdict of each operator."""
    silicon, *nulls = map(ehi.load_detector, ("cdms-ii-si", *NULLS))

    def verdict(number: int, proton: float, neutron: float) -> ehi.Comparison:
        wimp = ehi.Wimp(MASS, interaction=ehi.Operators({number: proton}, {number: neutron}))
        return ehi.compare(ehi.confidence_band(ehi.Likelihood(silicon, wimp), SPEEDS), nulls)

    return {name: [verdict(i, *pair) for i in OPERATORS] for name, pair in COUPLINGS.items()}


def table(found: Verdicts) -> str:
    """The least ΔL of a halo that no limit excludes, in Markdown."""

    def cell(verdict: ehi.Comparison) -> str:
        return f"{verdict.delta_l:.2f}" + ("" if verdict.certified else " (not certified)")

    rows = [["", *(f"O{i}" for i in OPERATORS)], ["---"] * (len(OPERATORS) + 1)]
    rows += [[name, *map(cell, row)] for name, row in found.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def figure(found: Verdicts) -> Figure:
    """A panel for each isoscalar operator, and one for all verdicts."""
    page = Figure((13, 12), layout="constrained")
    places = [*OPERATORS, "all", "all"]
    axes = page.subplot_mosaic([list(map(str, places[i : i + 4])) for i in range(0, 16, 4)])
    for number, verdict in zip(OPERATORS, found["isoscalar"], strict=True):
        ax = ehi.plot.comparison(verdict, axes[str(number)])
        handles, labels = ax.get_legend_handles_labels()
        ax.get_legend().remove()
        ax.set_title(f"O{number}: least $\\Delta L$ = {verdict.delta_l:.1f}")
        if OPERATORS.index(number) % 4:
            ax.set_ylabel("")
    shared = [x.partition(" (")[0] if "halo" in x else x for x in labels]  # without its ΔL
    page.legend(handles, shared, loc="outside lower center", ncols=4, frameon=False)
    page.suptitle(f"CDMS-II-Si against SuperCDMS and LUX: $m$ = {MASS:g} GeV, $c_p = c_n$")
    _overview(found, axes["all"])
    return page


def _overview(found: Verdicts, ax: Axes) -> None:
    places = np.arange(len(OPERATORS))
    for (name, row), marker, shift in zip(found.items(), "os^v", [-3, -1, 1, 3], strict=True):
        ax.plot(places + shift / 14, [x.delta_l for x in row], marker, ms=5, label=name)
    for level in found["isoscalar"][0].band.delta_l:
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
    ax.set_xticks(places, [f"O{i}" for i in OPERATORS])
    ax.set(ylabel="least $\\Delta L$", title="Other couplings; allowed below a dotted line")
    ax.legend(ncols=4, fontsize="small", loc="upper center", frameon=False)
    ax.set_ymargin(0.18)
    ax.set_ylim(bottom=-0.5)


def main() -> None:
    """Print the table and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("docs/images"))
    folder, found = parser.parse_args().folder, verdicts()
    print(table(found))
    folder.mkdir(parents=True, exist_ok=True)
    figure(found).savefig(folder / "operators.png", dpi=90)


if __name__ == "__main__":
    main()
