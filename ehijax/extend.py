"""The public names with which to write a kind of result, as `docs/extending.md` describes.

They stay here wherever their definitions move.
"""

from ehijax.core.arrays import Scalar, Values
from ehijax.profile.accuracy import Accuracy
from ehijax.results.certified import Certified
from ehijax.results.charts import (
    SPEED,
    Axis,
    Bars,
    Chart,
    Contours,
    Curve,
    Markers,
    Math,
    Ranges,
    Rule,
    Staircase,
)
from ehijax.results.fields import column, derived, errors, option, stored
from ehijax.results.result import Result
from ehijax.results.summary import Summary

__all__ = [
    "SPEED",
    "Accuracy",
    "Axis",
    "Bars",
    "Certified",
    "Chart",
    "Contours",
    "Curve",
    "Markers",
    "Math",
    "Ranges",
    "Result",
    "Rule",
    "Scalar",
    "Staircase",
    "Summary",
    "Values",
    "column",
    "derived",
    "errors",
    "option",
    "stored",
]
