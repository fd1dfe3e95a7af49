"""Plots of results.

Each function draws on the matplotlib axis `ax`, or on a new one, and returns it, so that several
can share an axis. Each takes a `color`, a `label` and a `linestyle`. None changes matplotlib's
settings. The default colours are those of Okabe and Ito, and curves differ in their dashes too.
"""

from ehijax.plot import backend  # noqa: F401  (before anything imports matplotlib)
from ehijax.plot.charts import draw
from ehijax.plot.diagnostics import h, q, xi
from ehijax.plot.kinds import (
    band,
    comparison,
    compatibility,
    cross_section_limit,
    crosses,
    fit,
    halo,
    limit,
    parameter_map,
    scan,
)
from ehijax.plot.year import year

__all__ = [
    "band",
    "comparison",
    "compatibility",
    "cross_section_limit",
    "crosses",
    "draw",
    "fit",
    "h",
    "halo",
    "limit",
    "parameter_map",
    "q",
    "scan",
    "xi",
    "year",
]
