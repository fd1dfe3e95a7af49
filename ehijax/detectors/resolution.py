"""How the observable scatters round its mean: the paper's G_T(E_R, E′) in eq. 2.5."""

import math
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import erfc, log_factorial, namespace
from ehijax.core.numerics import safe_sqrt
from ehijax.core.pytree import Pytree, altered, is_traced, static
from ehijax.core.roots import root
from ehijax.core.sizes import padded
from ehijax.detectors.curve import Curve, Pieces
from ehijax.errors import InputError
from ehijax.runtime.blocks import map_blocks

#: Nothing is counted more standard deviations than this from its mean: a share of e⁻⁷².
REACH = 12.0
#: Stands for ln 0. Its exponential is exactly zero.
LOG_ZERO = -1000.0
MAX_PHOTOELECTRONS = 5000

#: Pairs of a mean and a piece of the efficiency that are held in memory at once.
_PAIRS = 1 << 20
#: Neighbouring means reach the same pieces, so this many are integrated together.
_NEIGHBOURS = 192

Means = Float[Values, " means"]
Window = Float[Values, " 2"]


class Resolution(Pytree):
    """Base class of resolutions. The defaults are those of one that does not smear."""

    #: Its name in a detector file.
    kind: ClassVar[str]
    #: Whether the observable equals its mean, so that a recoil gives a line and not a density.
    sharp: ClassVar[bool] = False
    #: Whether it is a table of whole bins, which leaves nothing to the mean or the window.
    is_matrix: ClassVar[bool] = False

    def settings(self) -> dict[str, Any]:
        """The section [resolution] of a detector file."""
        return {"kind": self.kind}

    def width(self, mean: Means) -> Means:
        """The standard deviation of the observable."""
        return 0 * mean

    def smoothness(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The width of the finest feature that a spectrum can have near `x`; 0 if it has none."""
        return np.zeros_like(x)

    def reach(self, mean: Means) -> tuple[Means, Means]:
        """The lowest and highest observable that each mean can give."""
        return mean - REACH * self.width(mean), mean + REACH * self.width(mean)

    def means_reaching(
        self, low: Scalar, high: Scalar, tails: Float[np.ndarray, " tails"]
    ) -> Float[Values, "2 tails"]:
        """The lowest and highest mean within each of `tails` deviations of [low, high]."""
        return namespace(low, high).stack([low + 0 * tails, high + 0 * tails])

    def log_density(self, mean: Means, x: Float[Values, " x"]) -> Float[Values, "means x"]:
        """ln of the probability density at each `x`, before any efficiency."""
        raise NotImplementedError(f"a {self.kind} resolution has no density")

    def accepted(
        self, mean: Means, edges: Float[Values, " intervals+1"], efficiency: Curve
    ) -> Float[Values, "means intervals"]:
        """The probability of landing in each interval and being accepted there."""
        inside = (mean[:, None] >= edges[None, :-1]) & (mean[:, None] < edges[None, 1:])
        return namespace(mean, edges, efficiency).where(inside, efficiency(mean)[:, None], 0.0)

    def span(self, window: Window) -> int:
        """At least the standard deviations across `window` and its tails, as a power of two."""
        return 0

    def fitted_to(self, window: Window) -> Self:
        """This resolution, ready for use in `window`."""
        return self

    def serves(self, window: Window) -> Bool[Values, ""] | bool:
        """Whether it is still ready for a `window` that was traced when it was set."""
        return True


class Perfect(Resolution):
    """The observable equals its mean.

    >>> from ehijax.detectors.resolution import Perfect
    >>> Perfect().width(np.array([10.0]))
    array([0.])
    """

    kind: ClassVar[str] = "perfect"
    sharp: ClassVar[bool] = True


class Gaussian(Resolution):
    """Gaussian smearing whose width depends on the mean x of the observable.

    σ² = c₀ + c₁x + c₂x² + (s₀ + s₁√x + s₂x)², with c = `variance` and s = `sigma`. Either may be
    left out or cut short.

    >>> from ehijax.detectors.resolution import Gaussian
    >>> Gaussian(variance=[0.09, 0.016]).width(np.array([10.0]))
    array([0.5])
    """

    kind: ClassVar[str] = "gaussian"

    variance: Float[ValuesLike, " terms"] = ()
    sigma: Float[ValuesLike, " terms"] = ()

    def __post_init__(self) -> None:
        for name in ("variance", "sigma"):
            terms = checks.numbers(f"the resolution's {name}", getattr(self, name)).reshape(-1)
            if len(terms) > 3:
                raise InputError(f"the resolution's {name} has {len(terms)} terms; give at most 3")
            self._set(**{name: padded(terms, 3)})
        if not is_traced(self) and not (np.any(self.variance) or np.any(self.sigma)):
            raise InputError('a Gaussian resolution needs a width; use kind = "perfect" for none')

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "variance": self.variance, "sigma": self.sigma}

    def width(self, mean: Means) -> Means:
        xp = namespace(self, mean)
        c, s = xp.asarray(self.variance), xp.asarray(self.sigma)
        linear = s[0] + s[1] * safe_sqrt(mean) + s[2] * mean
        return xp.sqrt(xp.maximum(c[0] + c[1] * mean + c[2] * mean**2 + linear**2, 1e-60))

    def smoothness(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        # Lower means are smeared less, and they too reach x.
        return np.asarray(self.width(np.maximum(x - 2 * self.width(x), 0.0)))

    def means_reaching(
        self, low: Scalar, high: Scalar, tails: Float[np.ndarray, " tails"]
    ) -> Float[Values, "2 tails"]:
        ends, reach = super().means_reaching(low, high, tails), np.stack([tails, -tails])

        def overshoot(mean: Any) -> Any:
            return mean + reach * self.width(mean) - ends

        below, above = ends * np.array([[0.0], [1.0]]), ends * np.array([[1.0], [20.0]])
        if is_traced(self, ends):
            return root(overshoot, below, above)
        width = above - below
        for _ in range(10):  # each turn narrows the bracket 32 times
            width = width / 32
            trials = below + width * np.arange(1, 32)[:, None, None]
            below = below + width * np.sum(overshoot(trials) < 0, axis=0)
        return below + width / 2

    def log_density(self, mean: Means, x: Float[Values, " x"]) -> Float[Values, "means x"]:
        return _log_gaussian(mean, self.width(mean), x)

    def accepted(
        self, mean: Means, edges: Float[Values, " intervals+1"], efficiency: Curve
    ) -> Float[Values, "means intervals"]:
        return _gaussian_accepted(mean, self.width(mean), edges, efficiency)

    def span(self, window: Window) -> int:
        x = np.geomspace(max(window[0], 1e-6 * window[1]), window[1], 200)
        with np.errstate(over="ignore"):
            sigma = self.width(x)
        if sigma[-1] > window[1]:
            raise InputError(
                f"the resolution is wider than the window's upper end, {window[1]:g}; give it in"
                " the unit of the window"
            )
        if np.any(sigma < 1e-9 * x):
            raise InputError('the resolution is too narrow to integrate; use kind = "perfect"')
        return 2 ** math.ceil(math.log2(np.trapezoid(1 / sigma, x) + 24))


class Photoelectrons(Resolution):
    """A Poisson number n ≥ 1 of photoelectrons, measured with a Gaussian error of `sigma`·√n.

    `highest` is the largest n in the sum. A detector sets it from its window, so it matters only
    where the window or `sigma` is traced.

    >>> resolution = ehi.load_detector("xenon100-2012").resolution
    >>> resolution.fitted_to(np.array([3.0, 30.0])).highest
    62
    """

    kind: ClassVar[str] = "photoelectrons"

    sigma: Scalar
    highest: int = static(default=0)

    def __post_init__(self) -> None:
        self._set(sigma=checks.scalar("the resolution's sigma", self.sigma, "positive"))

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "sigma": self.sigma}

    def width(self, mean: Means) -> Means:
        """The standard deviation of the observable, with a floor of one photoelectron."""
        xp = namespace(self, mean)
        return xp.sqrt(xp.maximum(mean, 1.0) * (1 + self.sigma**2))

    def smoothness(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        # Until its error is a whole photoelectron, each n shows as a peak of its own.
        error = np.asarray(self.sigma) * np.sqrt(x)
        return np.where(error >= 1, error, 0.0)

    def reach(self, mean: Means) -> tuple[Means, Means]:
        # A Poisson tail falls more slowly than a Gaussian one.
        return mean - 2 * REACH * self.width(mean), mean + 2 * REACH * self.width(mean)

    def means_reaching(
        self, low: Scalar, high: Scalar, tails: Float[np.ndarray, " tails"]
    ) -> Float[Values, "2 tails"]:
        top = super().means_reaching(low, high, tails)[1]
        return namespace(self, top).stack([0 * top, top + 2 * tails * self.width(top)])

    def log_density(self, mean: Means, x: Float[Values, " x"]) -> Float[Values, "means x"]:
        n, sigma, chance = self._counts(mean)
        return logarithm(chance @ namespace(sigma, x).exp(_log_gaussian(n, sigma, x)))

    def accepted(
        self, mean: Means, edges: Float[Values, " intervals+1"], efficiency: Curve
    ) -> Float[Values, "means intervals"]:
        n, sigma, chance = self._counts(mean)
        return chance @ _gaussian_accepted(n, sigma, edges, efficiency)

    def span(self, window: Window) -> int:
        return max(64, 2 ** math.ceil(math.log2(2 * math.sqrt(window[1]) + 24)))

    def fitted_to(self, window: Window) -> Self:
        if is_traced(self, window):
            if not self.highest:
                raise InputError(
                    "a traced window or sigma cannot size the sum over photoelectrons; give"
                    " Photoelectrons(sigma, highest)"
                )
            return self
        # Solve n − 8σ√n = top for √n: the count whose scatter just reaches the window.
        reach = 4 * float(self.sigma)
        highest = (reach + math.hypot(reach, math.sqrt(window[1]))) ** 2
        if highest > MAX_PHOTOELECTRONS:
            raise InputError(
                f"this window needs more than the limit of {MAX_PHOTOELECTRONS:,} photoelectrons;"
                ' use kind = "gaussian"'
            )
        highest = math.ceil(highest)
        return self if highest == self.highest else altered(self, highest=highest)

    def serves(self, window: Window) -> Bool[Values, ""] | bool:
        return self.highest - 4 * self.sigma * math.sqrt(self.highest) >= window[1]

    def _counts(self, mean: Means) -> tuple[Values, Values, Float[Values, "means counts"]]:
        """Each n, the error of its measurement, and its Poisson probability."""
        xp, n = namespace(mean), np.arange(1.0, self.highest + 1)
        nu = xp.maximum(mean, 1e-100)[:, None]
        chance = xp.exp(n[None] * xp.log(nu) - nu - log_factorial(n)[None])
        return n, self.sigma * np.sqrt(n), chance


def logarithm(x: Float[Values, "*shape"]) -> Float[Values, "*shape"]:
    """ln x, or `LOG_ZERO` where x is too small for its derivative to be finite."""
    xp, positive = namespace(x), x > 1e-250
    return xp.where(positive, xp.log(xp.where(positive, x, 1.0)), LOG_ZERO)


def _log_gaussian(mean: Means, sigma: Means, x: Float[Values, " x"]) -> Float[Values, "means x"]:
    z = (x[None] - mean[:, None]) / sigma[:, None]
    return -(z**2) / 2 - namespace(sigma).log(np.sqrt(2 * np.pi) * sigma)[:, None]


def _gaussian_accepted(
    mean: Means, sigma: Means, edges: Float[Values, " intervals+1"], efficiency: Curve
) -> Float[Values, "means intervals"]:
    """∫ ε(x) Gauss(x) dx over each interval, a block of means at a time."""
    pieces, intervals = efficiency.pieces(edges), len(edges) - 1
    if is_traced(mean, sigma, pieces):
        block = jax.checkpoint(lambda pair: _on_pieces(pair[0], pair[1], pieces, intervals))
        return map_blocks(block, (mean, sigma), max(_PAIRS // len(pieces.bounds), 1))

    # On known numbers only the pieces within reach are integrated.
    accepted = np.zeros((len(mean), intervals))
    for start in range(0, len(mean), _NEIGHBOURS):
        own = slice(start, start + _NEIGHBOURS)
        ends = (mean[own] - REACH * sigma[own]).min(), (mean[own] + REACH * sigma[own]).max()
        first, stop = np.searchsorted(pieces.bounds, ends)
        first, stop = max(first - 1, 0), min(stop, len(pieces.value))
        if first < stop:
            near = Pieces(pieces.bounds[first : stop + 1], *(x[first:stop] for x in pieces[1:]))
            accepted[own] = _on_pieces(mean[own], sigma[own], near, intervals)
    return accepted


def _on_pieces(
    mean: Means, sigma: Means, pieces: Pieces, intervals: int
) -> Float[Values, "means intervals"]:
    """The same integral in closed form, for an efficiency that is linear on each piece."""
    xp, (bounds, value, slope, _) = namespace(mean, sigma, pieces), pieces
    z = (bounds[:, None] - mean[None]) / sigma[None]
    # The normal distribution is a step less a tail. Their differences are taken apart, since
    # 1 − tail would round a far tail away.
    above = z > 0
    sign = xp.where(above, 1.0, -1.0)
    tail = sign * erfc(sign * z / np.sqrt(2)) / 2
    mass = xp.diff(above.astype(float), axis=0) - xp.diff(tail, axis=0)
    moment = -sigma[None] * xp.diff(xp.exp(-(z**2) / 2), axis=0) / np.sqrt(2 * np.pi)
    offset = mean[None] - ((bounds[:-1] + bounds[1:]) / 2)[:, None]
    parts = value[:, None] * mass + slope[:, None] * (offset * mass + moment)
    # `maximum` would halve the derivative of a piece of width zero, which an edge can widen.
    return pieces.summed(xp.where(parts >= 0, parts, 0.0), intervals).T
