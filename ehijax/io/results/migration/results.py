"""The results of earlier releases, as today's classes describe them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from ehijax.core.pytree import altered
from ehijax.detectors.model import with_free_scale
from ehijax.inference.halo.band import Band
from ehijax.inference.halo.comparison import Comparison
from ehijax.inference.halo.fit import Fit
from ehijax.inference.particle.interval import Interval
from ehijax.likelihood.model import Likelihood
from ehijax.profile.accuracy import UNKNOWN, Accuracy
from ehijax.profile.significance import from_toys
from ehijax.results.certified import Certified
from ehijax.results.charts import Chart
from ehijax.results.fields import derived, stored
from ehijax.results.keys import parts
from ehijax.results.result import Result, nested
from ehijax.results.summary import Summary

Kind = TypeVar("Kind", bound=Result)


class BandFromBestFit(Band):
    """A band whose toys were all drawn from the smoothed best fit, and only at some speeds."""

    def _source(self) -> str:
        plain = ", ".join(f"{level:.4g}" for level in self.delta_l)
        return (
            f"Delta L from {self.toys} toys of the smoothed best fit at {self._share()}, and"
            f" elsewhere Delta L = {plain}. Such toys can undercover: run it again"
        )

    def _toys_label(self) -> str:
        return f"{self.toys} toys" + ("" if self.calibrated.all() else f" at {self._share()}")

    def _share(self) -> str:
        return f"{np.sum(self.calibrated)} of {len(self.v)} speeds"


class PointwiseComparison(Comparison):
    """A comparison that has only the paper's pointwise test, and no best allowed halo."""

    halo: Fit | None = None  # type: ignore[assignment]
    binding: tuple[str, ...] | None = stored(default=None, static=True, empty=True)  # type: ignore[assignment]

    @property
    @derived()
    def verdict(self) -> str:
        return self._pointwise

    @property
    @derived()
    def delta_l(self) -> Any:
        """None, as are `allowed` and `gap`."""

    allowed = gap = delta_l

    @property
    def accuracy(self) -> Accuracy:
        return self.band.accuracy.worst().joined(Accuracy(UNKNOWN))

    def _table(self) -> Summary:
        return self._pointwise_table()

    def _charts(self) -> list[Chart]:
        return self._chart([], np.zeros(0))


def kind_for(kind: type[Kind], keys: Mapping[str, Any]) -> type[Kind]:
    """The class that reads these `keys`: the `kind` itself, unless their method is gone."""
    earlier: Any = kind
    if kind is Band and keys.get("toys") and keys.get("lower_error") is None:
        earlier = BandFromBestFit
    if kind is Comparison and keys.get("halo") is None:
        earlier = PointwiseComparison
    return earlier


def upgraded(result: Any, keys: Mapping[str, Any]) -> Any:
    """A `result` that was read from these `keys`, with what today's keys would add."""
    if isinstance(vars(result).get("accuracy"), Accuracy):
        result = _with_all_errors(result, keys)
    match result:
        case Fit(signal_test=test) if test and test.is_bound:  # it had no bound on the significance
            bound = from_toys(test.delta_l, 0.0, test.toys, test.seed, test.gap)
            return altered(result, signal_test=bound)
        case Interval() if result.is_bound is not None and "significance_bound" not in keys:
            return _with_bound_apart(result)
        case Band() if result.v_zero is not None:  # a level without any halo had the first speed
            is_empty = np.isnan(result.lower).all(axis=1)
            return altered(result, v_zero=np.where(is_empty, np.nan, result.v_zero))
    return result


def _with_all_errors(result: Any, keys: Mapping[str, Any]) -> Any:
    accuracy = result.accuracy
    if keys.get("compression_error") is None:  # only its fit had that key
        inner = [vars(x).get("accuracy") for x in nested(result) if isinstance(x, Certified)]
        accuracy = accuracy._replace(
            compression=max((x.compression for x in inner if x), default=0.0)
        )
    is_free = any(with_free_scale(x.detectors) for x in parts(result, Likelihood))
    if is_free and "outer_error" not in keys:
        accuracy = accuracy._replace(outer=UNKNOWN)
    return altered(result, accuracy=accuracy)


def _with_bound_apart(interval: Interval) -> Interval:
    """It had a bound in place of the significance."""
    is_bound, own = np.asarray(interval.is_bound), vars(interval)
    fields = {
        x: np.where(is_bound, np.nan, own[x])[()] for x in ("significance", "significance_error")
    }
    bound = np.where(is_bound, interval.significance, np.nan)[()]
    return altered(interval, significance_bound=bound, **fields)
