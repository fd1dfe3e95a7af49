"""Plots of results.

Each function draws on the matplotlib axis `ax`, or on a new one, and returns it, so that several
can share an axis. None changes matplotlib's settings. The colours are those of Okabe and Ito, and
curves differ in their dashes too.
"""

from ehijax.plot._diagnostics import compatibility, h, q, xi
from ehijax.plot._particle import cross_section_limit, parameter_map
from ehijax.plot._plane import band, comparison, crosses, fit, halo, limit, scan

__all__ = [
    "band",
    "comparison",
    "compatibility",
    "cross_section_limit",
    "crosses",
    "fit",
    "h",
    "halo",
    "limit",
    "parameter_map",
    "q",
    "scan",
    "xi",
]
