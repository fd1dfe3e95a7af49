"""The profile likelihood on a grid of pinned points (v*, η*)."""

import os
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.pytree import is_traced, static
from ehijax.errors import InputError
from ehijax.inference.halo.fit import Fit, fit_of
from ehijax.inference.halo.halo_charts import halo_chart
from ehijax.likelihood.model import Likelihood, pin_speeds
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.halo_sets.multistart import Multistart, multistart_settings
from ehijax.profile.levels import PAPER_LEVELS
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import HaloAt
from ehijax.profile.questions import delta_l
from ehijax.profile.refusals import require_combinable
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Chart, Contours, level_label
from ehijax.results.describe import describe_inputs
from ehijax.results.fields import column, errors, stored
from ehijax.results.result import Search
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor
from ehijax.solvers.pins import ZERO

_ETA_RANGE = 1e-80, 1e80


class Scan(Certified, kind="scan"):
    """ΔL on a grid.

    Attributes:
        v, eta: the axes [km/s] and [1/day].
        delta_l: of shape (len(v), len(eta)): how far the lowest −2 ln L of any halo function
            through that point lies above the best fit's; inf if no shells pass through it.
        accuracy: of each point.
        quantity: what `eta` is: the "average" η̃c², or the amplitude of its "modulation".

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> scan = ehi.profile_scan(lik, [500.0], [1e-27, 1e-25, 1e-23])
    >>> scan.delta_l < 2.7, scan.certified
    (array([[False,  True, False]]), True)
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    eta: Float[Values, " heights"] = column("1/day")
    delta_l: Float[Values, "speeds heights"] = column(infinite=True)
    accuracy: Accuracy = errors("speeds heights", columns=True)
    method: str = static()
    _search: Search | None = static()
    quantity: str = stored(default="average", static=True, implied=True)

    def _table(self) -> Summary:
        """The lowest ΔL at each speed."""
        title = describe_inputs(self.fit.likelihood)
        rise = np.asarray(self.delta_l)
        return Summary(
            f"Scan of {title}: {len(self.v)} x {len(self.eta)} points by {self.method}, largest gap"
            f" {np.max(self.gap):.1g}",
            {
                "v [km/s]": self.v,
                f"best eta{'^1' * (self.quantity == 'modulation')} [1/day]": np.asarray(self.eta)[
                    rise.argmin(axis=1)
                ],
                "its delta_l": rise.min(axis=1),
            },
        )

    def _charts(self) -> list[Chart]:
        """ΔL under the best fit, with contours at the paper's levels."""
        levels: dict[str, Any] = {level_label(level): level for level in PAPER_LEVELS}
        layers = Contours(self.v, self.eta, self.delta_l, levels), self.fit
        signed = self.quantity == "modulation"
        return [halo_chart(self.fit.likelihood, self.v, self.eta, layers, signed)]

    def _height(self) -> Float[Values, "speeds heights"]:
        return self.delta_l


def profile_scan(
    likelihood: Likelihood,
    v: Float[ValuesLike, " speeds"],
    eta: Float[ValuesLike, " heights"],
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    quantity: str = "average",
) -> Scan:
    """ΔL of the best halo function through each point of the grid `v` × `eta`.

    This is eq. 4.14 of arXiv:1507.03902. The grid is worked through in compiled blocks, which all
    cores and devices share. Both methods measure ΔL from the certified best fit.

    Args:
        method, optimizer: as for `best_fit`. "multistart" has one more step, for the pin.
        starts, iterations: for "multistart", the starts (one for every three events, up to
            six), and the updates in each of three rounds (100).
        progress: show a progress bar.
        checkpoint: a folder that keeps each finished chunk, from which the same call resumes.
        quantity: with shells, "modulation" pins the amplitude η̃¹c², which may have either sign.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.profile_scan(lik, [500.0, 600.0], [1e-26, 1e-25]).delta_l.round(2)
    array([[1.22, 0.01],
           [0.12, 2.53]])
    """
    settings = multistart_settings(likelihood, method, optimizer, starts, iterations, (None, 100))
    require_combinable(likelihood, multistart=settings)
    signed = likelihood.basis.checked_quantity(quantity) == "modulation"
    v, eta = pin_speeds(likelihood, v), checks.axis("eta", eta, "any" if signed else "positive")
    values = namespace(eta).where(eta == 0, ZERO, eta)
    if len(v) * len(eta) > checks.MAX_GRID:
        raise InputError(f"the grid has more than {checks.MAX_GRID:,} points; scan it in parts")
    if not is_traced(eta) and np.any(np.clip(abs(values), *_ETA_RANGE) != abs(values)):
        raise InputError("eta must be from 1e-80 to 1e80; give it in 1/day, such as 1e-26")

    monitor, halos, search = Monitor(progress, checkpoint), None, None
    if settings:
        halos = Multistart(settings, fits=False)
        search = Search.of(settings.optimizer, settings.starts, settings.iterations)
    profile = profile_of(likelihood, halos=halos, monitor=monitor, speeds=v)
    fit, found = (
        fit_of(likelihood, profile.minimum()),
        delta_l(profile, HaloAt(v, quantity), values),
    )
    scan = Scan(fit, v, eta, found.value, found.accuracy, method, search, quantity)
    return scan if settings else warn_unless_certified(scan)
