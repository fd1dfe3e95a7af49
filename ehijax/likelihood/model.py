"""The extended likelihood of a step-shaped halo function."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ehijax.core import checks
from ehijax.core.pytree import Leaf, Pytree, is_traced, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.likelihood import terms, validation
from ehijax.likelihood.table import Table, default_nodes, prepare, tabulate
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import check_pair, non_relativistic
from ehijax.response.halo import SampledHalo, halo_rates, sample_halo
from ehijax.response.nodes import SLOWEST_NODE
from ehijax.solvers.nuisance import profiled

_ONE = np.ones(1)


class Likelihood(Pytree):
    """−2 ln L of one or more experiments, for one WIMP, as a function of the halo's steps.

    Unbinned events give the extended likelihood of arXiv:1507.03902,

        −2 ln L = 2 N_BG + 2 Σ_a η_a N_a − 2 Σ_i ln(Σ_a η_a M_ai + b_i).

    Counts add −2 ln Poisson, and Gaussian bins add χ². A background normalisation that is
    uncertain or free is profiled out. An experiment without a background model may have any
    background, so that it only limits the signal from above.

    Args:
        detectors: one detector or several.
        v_max, v_min: the highest and lowest speed of a step [km/s].
        nodes: how many speeds the solvers try. Raise it to check the table's accuracy.
        slots: how many of them may carry a step at once. It grows when needed, except under `jit`,
            `vmap` or `grad`.
    """

    detectors: tuple[Detector, ...]
    wimp: Wimp
    v_max: Leaf
    v_min: Leaf
    nodes: int = static()
    slots: int = static()

    def __init__(
        self,
        detectors: Detector | Sequence[Detector],
        wimp: Wimp,
        *,
        v_max: Leaf = 1000.0,
        v_min: Leaf = 0.0,
        nodes: int | None = None,
        slots: int | None = None,
    ) -> None:
        group = tuple(detectors) if isinstance(detectors, list | tuple) else (detectors,)
        validation.check_detectors(group)
        check_pair(group[0], wimp)
        v_max = non_relativistic("v_max", checks.scalar("v_max", v_max))
        v_min = checks.scalar("v_min", v_min)
        if not is_traced(v_max, v_min) and v_max <= max(v_min, SLOWEST_NODE):
            raise InputError(f"v_max must be above v_min, not {v_max:g} km/s")
        rows, spare = terms.dimensions(group)
        # A solution needs at most rows + 1 columns, and with many rows about their cube root.
        enough = min(rows + 2, spare + 14 + math.ceil(rows ** (1 / 3)))
        nodes = default_nodes(group) if nodes is None else checks.count("nodes", nodes, 16, 16384)
        slots = enough if slots is None else checks.count("slots", slots, spare + 2, 1024)
        self._set(detectors=group, wimp=wimp, v_max=v_max, v_min=v_min, nodes=nodes, slots=slots)
        if not is_traced(self) and not is_traced(table := table_of(self)):
            validation.check_table(group, wimp, table.problem)
            self._set(_table=table)

    def __call__(self, v_steps: Leaf, log_eta: Leaf) -> Array:
        """−2 ln L for η̃c² = exp(log_eta[a]) from v_steps[a − 1] to v_steps[a], and 0 beyond."""
        v_steps, log_eta = _steps(v_steps), checks.numbers("log_eta", log_eta, "any")
        if log_eta.shape != v_steps.shape:
            raise InputError(
                f"log_eta has shape {log_eta.shape} for {len(v_steps)} steps; give one height each"
            )
        return _neg2_log_l(self.detectors, self.wimp, v_steps, log_eta)

    def matrices(self, v_steps: Leaf) -> tuple[Array, Array]:
        """N, of shape (steps,), and M, of shape (steps, events): `xi` and `h` across each step."""
        xi, h = _response(self.detectors, self.wimp, _steps(v_steps))
        return jnp.diff(xi, prepend=0.0), jnp.diff(h, axis=0, prepend=0.0)

    def xi(self, v: Leaf) -> Array:
        """ξ(v): the signal events in all detectors for η̃c² = 1/day up to `v`."""
        return _response(self.detectors, self.wimp, checks.axis("v", v))[0]

    def h(self, v: Leaf) -> Array:
        """MT·H_a(v), of shape (events, len(v)): the density of that signal at each event.

        A count or a bin has a row too, which holds its expected value.
        """
        return _response(self.detectors, self.wimp, checks.axis("v", v))[1].T

    def for_halo(self, eta: HaloFunction) -> Array:
        """−2 ln L for any halo function, such as `lambda v: halo.eta(v, wimp, 1e-41)`."""
        return halo_likelihood(self.detectors, self.wimp, sample_halo(eta, self.v_max), _ONE)[0]

    def __repr__(self) -> str:
        names = [detector.name for detector in self.detectors]
        return f"Likelihood({names}, {self.wimp}, v_max={self.v_max}, v_min={self.v_min})"


def table_of(likelihood: Likelihood) -> Table:
    """The solvers' table.

    The constructor's is no leaf, so a likelihood that has passed through a transformation makes
    its own, and gradients reach the WIMP and the detectors.
    """
    if "_table" in vars(likelihood):
        return vars(likelihood)["_table"]
    speeds = likelihood.v_min, likelihood.v_max
    return tabulate(likelihood.detectors, likelihood.wimp, speeds, likelihood.nodes)


def require_likelihood(likelihood: object) -> None:
    """Refuse anything but a `Likelihood`, such as a detector passed in its place."""
    if not isinstance(likelihood, Likelihood):
        raise InputError("the first argument must be a Likelihood(detector, wimp)")


def pin_speeds(likelihood: Likelihood, v: Leaf) -> Leaf:
    """`v` as speeds at which the halo function of `likelihood` may be pinned."""
    require_likelihood(likelihood)
    v, low, high = checks.axis("v", v), likelihood.v_min, likelihood.v_max
    if not is_traced(v, low, high) and len(outside := v[(v < low) | (v > high)]):
        raise InputError(
            f"the speed {outside[0]:g} km/s is outside the steps' range from {low:g} to {high:g};"
            " leave it out, or change v_min or v_max"
        )
    return v


def _steps(v_steps: Leaf) -> Leaf:
    v = checks.numbers("v_steps", v_steps)
    if v.ndim != 1 or (not is_traced(v) and np.any(np.diff(v) < 0)):
        raise InputError("v_steps must be a flat list of speeds in rising order")
    return v


@jax.jit
def _response(detectors: tuple[Detector, ...], wimp: Wimp, v: Array) -> tuple[Array, Array]:
    signals = prepare(detectors, wimp).signals(v)
    xi, h = zip(*map(terms.measured, map(terms.as_analysed, detectors), signals), strict=True)
    return sum(xi), jnp.concatenate(h, axis=1)


@jax.jit
def _neg2_log_l(detectors: tuple[Detector, ...], wimp: Wimp, v: Array, log_eta: Array) -> Array:
    # A step of height zero closes the list, so that an empty one is no special case.
    drops = -jnp.diff(jnp.exp(log_eta), append=jnp.zeros(2))
    columns = prepare(detectors, wimp).columns(jnp.append(v, 0.0))
    return profiled(terms.without_signal(detectors), columns, drops)


@jax.jit
def halo_likelihood(
    detectors: tuple[Detector, ...], wimp: Wimp, halo: SampledHalo, factors: Array
) -> Array:
    """−2 ln L for the `halo` function times each of the `factors`."""
    analysed = map(terms.as_analysed, detectors)
    signals = [halo_rates(d, wimp, *terms.sampling(d), halo, halo.v_max) for d in analysed]
    column = terms.as_columns(detectors, jax.tree.map(lambda x: x[None], signals), jnp.zeros(1))
    empty = terms.without_signal(detectors)
    return jax.vmap(lambda factor: profiled(empty, column, factor[None]))(factors)
