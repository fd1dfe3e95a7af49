"""The extended likelihood of a halo function that is a sum of steps, or of shells."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, on_host, to_host, tracing
from ehijax.core.pytree import Pytree, altered, constant, copied, is_traced, is_users, static
from ehijax.core.sizes import size_class
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector, require_fixed_scale
from ehijax.detectors.variation import Itself
from ehijax.detectors.witness import Witness, witnesses
from ehijax.errors import InputError
from ehijax.likelihood import validation
from ehijax.likelihood.compression import compressed
from ehijax.likelihood.family_table import check_family
from ehijax.likelihood.setup import Setup, can_slide, default_nodes, padding_rows, set_up
from ehijax.likelihood.table import Candidates, Table, halo_column, tabulate
from ehijax.likelihood.terms import dimensions
from ehijax.physics.halo_family import Family, HaloFamily
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import Code, code_of, thawed, with_code
from ehijax.physics.parameters import with_parameters
from ehijax.response.arguments import frozen_for, non_relativistic
from ehijax.response.basis import Basis
from ehijax.response.nodes import SLOWEST_NODE
from ehijax.response.sampling import USUAL_V_MAX, GivenHalo, scaled_halo
from ehijax.response.step_basis import StepBasis
from ehijax.runtime.programs import program
from ehijax.solvers.active_set import slots_for
from ehijax.solvers.nuisance import profiled
from ehijax.solvers.problem import Columns, Problem

MOST_NODES = 16384
#: The logarithm of a height may rise by so much.
_ROUNDING = 1e-9


class Effort(NamedTuple):
    """How much work a likelihood's fits take.

    Attributes:
        halvings: how often the cells of compressed events are halved.
        asked: which of "nodes" and "slots" the user chose. Those hold for any other detectors too,
            and such nodes are never changed.
    """

    nodes: int
    slots: int
    halvings: int
    asked: tuple[str, ...]


class Likelihood(Pytree):
    """−2 ln L of one or more experiments, for one WIMP, as a function of the halo's steps.

    Unbinned events give the extended likelihood of arXiv:1507.03902, eq. 4.9:

        −2 ln L = 2 N_BG + 2 Σ_a η_a N_a − 2 Σ_i ln(Σ_a η_a M_ai + b_i).

    Counts add −2 ln Poisson, and Gaussian bins add χ². A background normalisation that is
    uncertain or free is profiled out. An experiment without a background model may have any
    background, so that it only limits the signal from above.

    It keeps your own interaction, and the values that this reads, as they are now.

    Args:
        detectors: one detector or several.
        v_max, v_min: the highest and lowest speed of a step [km/s]. The first is 1000 by default,
            or as high as a family needs. A given halo is cut only at a `v_max` that you name.
        nodes: how many speeds the solvers try. Raise it to check the table's accuracy.
        slots: how many of them may carry a step at once. It grows when needed, except under `jit`,
            `vmap` or `grad`.
        compress: whether fits may replace over 500 events of a detector by fewer weighted ones.
            Their results then state the error. The methods of this class always take every event.
        basis: `GalacticShells()` for halos that are isotropic in the Galaxy's frame, which can fit
            modulation amplitudes too. Wherever a method speaks of a step, it then means a shell.
        family: a `HaloFamily`, to which fits, bands, predictions, verdicts and maps then keep.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> print(f"{lik([500.0, 600.0], np.log([1e-25, 4e-26])):.2f}")
    11.42
    """

    detectors: tuple[Detector, ...]
    wimp: Wimp
    v_max: Scalar
    v_min: Scalar
    nodes: int = static()
    slots: int = static()
    compress: bool = static(default=True)
    basis: Basis = StepBasis()
    family: Family | None = None
    #: Whether `v_max` was asked for.
    _cuts_halos: bool = static(default=False, init=False)
    _code: Code | None = dataclasses.field(default=None, init=False)
    _witnesses: tuple[Witness, ...] = static(default=(), init=False)
    #: The rest of its `Effort`.
    _halvings: int = static(default=0, init=False)
    _asked: tuple[str, ...] = static(default=(), init=False)
    _original: dataclasses.InitVar[Any] = Itself()
    # No fields: `setup_of` and `table_of` keep these on an instance.
    _setup = _exact_setup = _table = None

    def __init__(
        self,
        detectors: Detector | Sequence[Detector],
        wimp: Wimp,
        *,
        v_max: Scalar | None = None,
        v_min: Scalar = 0.0,
        nodes: int | None = None,
        slots: int | None = None,
        compress: bool = True,
        basis: Basis | None = None,
        _original: "Likelihood | None" = None,
        family: Family | None = None,
    ) -> None:
        group = tuple(detectors) if isinstance(detectors, list | tuple) else (detectors,)
        basis = StepBasis() if basis is None else basis
        validation.check_detectors(group, basis)
        if _original is not None and wimp is _original.wimp:  # other options for the same model
            wimp = wimp_of(_original)
            detectors_of(_original)
        wimp = frozen_for(wimp, *group, lasting=True)
        group = tuple(copied(d) if is_users(type(d.resolution)) else d for d in group)
        if _original is not None and v_max is _original.v_max:  # what was a default stays one
            v_max = halo_cut(_original)
        self._set(_cuts_halos=v_max is not None)
        v_max = highest_speed(family) if v_max is None else v_max
        v_max = non_relativistic("v_max", checks.scalar("v_max", v_max))
        v_min = checks.scalar("v_min", v_min)
        if not is_traced(v_max, v_min) and v_max <= max(v_min, SLOWEST_NODE):
            raise InputError(f"v_max must be above v_min, not {v_max:g} km/s")
        v_min, v_max = basis.speeds(v_min, v_max)
        self._set(detectors=group, wimp=thawed(wimp), v_max=v_max, v_min=v_min)
        self._set(_code=code_of(wimp), _witnesses=witnesses(group))
        self._set(compress=bool(compress), basis=basis, family=family)
        if family is not None:
            check_family(family, basis, (v_min, v_max))

        if _original is not None:  # from `dataclasses.replace`: what was a default stays one
            kept = _asked_values(_original)
            nodes = kept.get("nodes") if nodes == _original.nodes else nodes
            slots = kept.get("slots") if slots == _original.slots else slots
        data, (_, spare) = _data(self, exact=False), dimensions(self.detectors)
        usual, enough = _defaults(self, data)
        self._set(
            nodes=usual if nodes is None else checks.count("nodes", nodes, 16, MOST_NODES),
            slots=enough if slots is None else checks.count("slots", slots, spare + 2, 1024),
            _asked=tuple(x for x, n in (("nodes", nodes), ("slots", slots)) if n is not None),
        )
        if not tracing():
            self._set(_setup=_set_up(self, data))
            validation.check_table(data, self.detectors, self.wimp, table_of(self))

    def __call__(
        self, v_steps: Float[ValuesLike, " steps"], log_eta: Float[ValuesLike, " steps"]
    ) -> Float[Array, ""]:
        """−2 ln L for η̃c² = exp(log_eta[a]) from v_steps[a − 1] to v_steps[a], and 0 beyond.

        It is inf if the heights rise, as no halo's do. So give a sampler or an optimizer the drops,
        with which they never rise:

        >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
        >>> log_drops = jnp.log(jnp.array([6e-26, 4e-26]))
        >>> print(f"{lik([500.0, 600.0], jax.lax.cumlogsumexp(log_drops, reverse=True)):.2f}")
        11.42
        """
        require_fixed_scale(self.detectors, "-2 ln L of a given halo", "use rescaled(s), or ")
        v_steps, log_eta = _steps(v_steps), checks.numbers("log_eta", log_eta, "any")
        if np.shape(log_eta) != v_steps.shape:
            raise InputError(
                f"log_eta has shape {np.shape(log_eta)} for {len(v_steps)} steps; give one height"
                " each"
            )
        setup = setup_of(self, exact=True)
        # A step at rest closes the list, so that an empty one is no special case.
        columns = Candidates(setup, wimp_of(self)).columns(namespace(v_steps).append(v_steps, 0.0))
        xp = namespace(v_steps, log_eta)
        rises = xp.any(log_eta[1:] > log_eta[:-1] + _ROUNDING) | xp.any(xp.diff(v_steps) < 0)
        value = _profiled(setup.background, _superposed(setup.basis, columns, log_eta), 1.0)
        return _inf_if(rises, value)

    def matrices(
        self, v_steps: Float[ValuesLike, " steps"]
    ) -> tuple[Float[Array, " steps"], Float[Array, "steps data"]]:
        """N and M of eqs. 4.6 and 4.7: the change in `xi` and in `h` across each step.

        For shells too, `fit.eta @ N` is the number of signal events.
        """
        v = _steps(v_steps)
        xi, h = self._signals(namespace(v).append(v, 0.0))
        xp = namespace(xi)
        height = self.basis.halo(np.zeros(()), v)  # of a unit weight, at rest
        xi, h = xi[:-1] / height, h[:-1] / height[:, None]
        across = xp.diff(xi, prepend=0.0), xp.diff(h, axis=0, prepend=0.0)
        return jax.device_put(across)

    def xi(self, v: Float[ValuesLike, " speeds"]) -> Float[Array, " speeds"]:
        """ξ(v) of eq. 3.28: the signal events in all detectors for η̃c² = 1/day up to `v`."""
        setup = setup_of(self)
        signals = Candidates(setup, wimp_of(self)).source(checks.axis("v", v)).average
        return jax.device_put(_events(setup, signals))

    def h(self, v: Float[ValuesLike, " speeds"]) -> Float[Array, "data speeds"]:
        """MT·H_a(v) of eq. 3.29: the density of that signal at each event.

        A count or a bin has a row too, which holds its expected value.
        """
        return jax.device_put(self._signals(checks.axis("v", v))[1].T)

    def for_halo(
        self, eta: Halo | HaloFunction, *, cross_section: Scalar | None = None
    ) -> Float[Array, ""]:
        """−2 ln L for a halo with its `cross_section` [cm²], or for any halo function."""
        require_fixed_scale(self.detectors, "-2 ln L of a given halo", "use rescaled(s), or ")
        require_whole_halo(self)
        setup = setup_of(self, exact=True)
        halo, factor = scaled_halo(eta, cross_section, self.wimp, halo_cut(self), orbit_of(self))
        column = halo_column(setup, wimp_of(self), halo)
        is_no_halo = namespace(column).isnan(to_host(column.cost)[0])  # traced, and so not refused
        return _inf_if(is_no_halo, _profiled(setup.background, column, factor))

    def __repr__(self) -> str:
        names = [detector.name for detector in self.detectors]
        text = f"Likelihood({names}, {self.wimp}, v_max={self.v_max}, v_min={self.v_min}"
        text += f", basis={self.basis}" if self.basis.modulates else ""
        text += f", family={self.family})" if self.family else ")"
        setup, (rows, _) = vars(self).get("_setup"), dimensions(self.detectors)
        if setup is not None and setup.real_rows < rows:
            return f"{text}, with {rows:,} rows compressed to {setup.real_rows:,}"
        return text

    def _signals(self, v: Values) -> tuple[Float[Values, " speeds"], Float[Values, "speeds data"]]:
        """ξ, and the expected value of each datum in its own unit."""
        setup = setup_of(self, exact=True)
        signals, parts = Candidates(setup, wimp_of(self)).source(v), []
        for index, data in enumerate(_data(self, exact=True)):
            start = np.sum((setup.owner >= 0) & (setup.owner < index))
            size = namespace(data.events_per_value).reshape(data.events_per_value, (1, -1))
            own = signals.modulation if data.modulated else signals.average
            assert own is not None  # amplitudes are refused on a basis that has none
            parts.append(own[:, start : start + len(data)] / size)
        return _events(setup, signals.average), namespace(parts).concatenate(parts, axis=1)


def wimp_of(likelihood: Likelihood) -> Wimp:
    """Its WIMP, frozen as it was when the likelihood was built. Every rate must use this one."""
    return with_code(likelihood.wimp, likelihood._code)


def seen_by(likelihood: Likelihood, *others: Detector) -> Likelihood:
    """`likelihood`, with its WIMP frozen for the elements of `others` too."""
    return altered(likelihood, _code=code_of(frozen_for(wimp_of(likelihood), *others)))


def detectors_of(likelihood: Likelihood) -> tuple[Detector, ...]:
    """Its detectors, for a new response. A user's resolution that has since changed is refused."""
    for witness in likelihood._witnesses:
        witness.require_unchanged()
    return likelihood.detectors


def setup_of(likelihood: Likelihood, *, exact: bool = False) -> Setup:
    """The padded form of `likelihood` without its WIMP, which a program can take as an argument.

    An `exact` one has a row for every event. Neither is a leaf of the likelihood, so one that has
    passed through a transformation makes its own, and gradients reach the detectors.
    """
    kept, name = vars(likelihood), "_exact_setup" if exact else "_setup"
    if name in kept:
        return kept[name]
    if "_setup" in kept and kept["_setup"].real_rows == dimensions(likelihood.detectors)[0]:
        return kept["_setup"]
    setup = _set_up(likelihood, _data(likelihood, exact))
    if not is_traced(setup):
        kept[name] = setup
    return setup


def table_of(likelihood: Likelihood) -> Table:
    """The solvers' table."""
    kept = vars(likelihood)
    if "_table" in kept:
        return kept["_table"]
    table = tabulate(setup_of(likelihood), wimp_of(likelihood))
    if not tracing():
        kept["_table"] = table
    return table


def remade(likelihood: Likelihood, **changes: Any) -> Likelihood:
    """A new likelihood with the arguments of this one, but for some `changes`."""
    names = (field.name for field in dataclasses.fields(likelihood) if field.init)
    fields = {name: getattr(likelihood, name) for name in names}
    fields |= {"detectors": detectors_of(likelihood), "wimp": wimp_of(likelihood)}
    fields |= {"v_max": halo_cut(likelihood), "nodes": None, "slots": None}
    fields |= _asked_values(likelihood)
    return Likelihood(**fields | changes)


def halo_cut(likelihood: Likelihood) -> Scalar | None:
    """The speed above which `likelihood` leaves out a given halo's WIMPs, if it does."""
    return likelihood.v_max if likelihood._cuts_halos else None


def highest_speed(halo: object) -> Scalar:
    """The `v_max` that holds all of a `halo` or a family, and is at least the usual one."""
    halos = halo.references() if isinstance(halo, Family) else (halo,)
    ends = [USUAL_V_MAX, *(x.fastest for x in halos if isinstance(x, Halo))]
    return constant(namespace(ends).asarray(ends).max())


def holding(likelihood: Likelihood, halo: object) -> Likelihood:
    """`likelihood`, with a `v_max` that holds a `halo` or a family, unless one was asked for."""
    end = highest_speed(halo)
    if likelihood._cuts_halos or (not is_traced(end, likelihood.v_max) and end <= likelihood.v_max):
        return likelihood
    v_max = namespace(end, likelihood.v_max).maximum(end, likelihood.v_max)
    return altered(with_detectors(likelihood, likelihood.detectors), v_max=v_max)


def unchecked(
    detectors: Sequence[Detector],
    wimp: Wimp,
    cuts_halos: bool = False,
    asked: tuple[str, ...] = (),
    **options: Any,
) -> Likelihood:
    """A likelihood that has no table yet, and may be unable to fit its data."""
    fields: dict[str, Any] = {
        "detectors": tuple(detectors),
        "wimp": thawed(wimp),
        "_code": code_of(wimp),
    }
    usual = {"v_min": 0.0, "v_max": USUAL_V_MAX, "nodes": 0, "slots": 0}
    fields |= {"_cuts_halos": cuts_halos, "_asked": asked}
    return altered(object.__new__(Likelihood), **fields | usual | options)


def with_detectors(likelihood: Likelihood, detectors: Sequence[Detector]) -> Likelihood:
    """`likelihood`, `unchecked`, for other `detectors` or for variations of its own."""
    names: tuple[str, ...] = "v_min", "v_max", "nodes", "slots", "compress", "basis", "family"
    names += "_witnesses", "_halvings", "_asked", "_cuts_halos"
    found = unchecked(detectors, wimp_of(likelihood), **{x: getattr(likelihood, x) for x in names})
    are_own = [x.name for x in detectors] == [x.name for x in likelihood.detectors]
    return found if are_own else with_defaults(found)


def with_family(likelihood: Likelihood, family: HaloFamily | None) -> Likelihood:
    """`likelihood`, `unchecked`, for another `family` of halos."""
    if family is not None:
        likelihood = holding(likelihood, family)
        check_family(family, likelihood.basis, (likelihood.v_min, likelihood.v_max))
    return altered(with_detectors(likelihood, likelihood.detectors), family=family)


def with_defaults(likelihood: Likelihood) -> Likelihood:
    """An `unchecked` likelihood with the nodes and slots that suit its data, unless asked for."""
    nodes, slots = _defaults(likelihood, _data(likelihood, exact=False))
    asked, (_, spare) = _asked_values(likelihood), dimensions(likelihood.detectors)
    slots = max(asked.get("slots", slots), spare + 2)
    return altered(likelihood, nodes=asked.get("nodes", nodes), slots=slots)


def with_wimp(likelihood: Likelihood, parameters: Mapping[str, Scalar | Values]) -> Likelihood:
    """`likelihood`, `unchecked`, for a WIMP with other `parameters`."""
    wimp = thawed(with_parameters(wimp_of(likelihood), parameters))
    setups = {name: x for name, x in vars(likelihood).items() if name in ("_setup", "_exact_setup")}
    return altered(with_detectors(likelihood, likelihood.detectors), wimp=wimp, **setups)


def with_setup(likelihood: Likelihood, setup: Setup) -> Likelihood:
    """`likelihood` with a `setup` that has other nodes or rows, and so with another table."""
    return altered(
        with_detectors(likelihood, likelihood.detectors), nodes=setup.nodes, _setup=setup
    )


def effort_of(likelihood: Likelihood) -> Effort:
    """The work that its fits start with."""
    return Effort(likelihood.nodes, likelihood.slots, likelihood._halvings, likelihood._asked)


def with_effort(likelihood: Likelihood, effort: Effort) -> Likelihood:
    """`likelihood` for another `effort`. It keeps whatever of its setup and table still holds."""
    if effort.halvings != likelihood._halvings:
        fresh = with_detectors(likelihood, likelihood.detectors)
        likelihood = altered(fresh, _halvings=effort.halvings, nodes=effort.nodes)
    elif effort.nodes != likelihood.nodes:
        likelihood = with_setup(likelihood, altered(setup_of(likelihood), nodes=effort.nodes))
    is_same = effort.slots == likelihood.slots
    return likelihood if is_same else altered(likelihood, slots=effort.slots)


def with_finer_cells(likelihood: Likelihood) -> Likelihood:
    """`likelihood` with its events compressed in cells half as wide."""
    effort = effort_of(likelihood)
    return with_effort(likelihood, effort._replace(halvings=effort.halvings + 1))


def has_time(likelihood: Likelihood) -> bool:
    """Whether the halos that it fits change through the year."""
    return likelihood.basis.modulates or (likelihood.family is not None and likelihood.family.moves)


def orbit_of(likelihood: Likelihood) -> Scalar | None:
    """The yearly swing of the Earth's speed [km/s], if any of its data are amplitudes."""
    has_amplitudes = any(detector.is_modulation for detector in likelihood.detectors)
    return vars(likelihood.basis)["v_orbit"] if has_amplitudes else None


def halo_likelihood(
    setup: Setup, wimp: Wimp, halo: GivenHalo, factors: Float[Values, " factors"]
) -> Float[Array, " factors"]:
    """Within a program: −2 ln L for the `halo` function times each of the `factors`."""
    column = halo_column(setup, wimp, halo)
    return jax.vmap(lambda factor: _profiled(setup.background, column, factor))(factors)


def require_likelihood(likelihood: object) -> None:
    """Refuse anything but a `Likelihood`, such as a detector passed in its place."""
    if not isinstance(likelihood, Likelihood):
        raise InputError("the first argument must be a Likelihood(detector, wimp)")


def require_whole_halo(likelihood: Likelihood) -> None:
    """`require_likelihood` for a given halo, which nothing cuts from below."""
    require_likelihood(likelihood)
    if not is_traced(likelihood.v_min) and likelihood.v_min > 0:
        raise InputError("v_min is for steps, and cuts no given halo; remove it")


def pin_speeds(likelihood: Likelihood, v: Float[ValuesLike, " speeds"]) -> Float[Values, " speeds"]:
    """`v` as speeds at which the halo function of `likelihood` may be pinned."""
    require_likelihood(likelihood)
    speeds, low, high = checks.axis("v", v), likelihood.v_min, likelihood.v_max
    if not is_traced(speeds, low, high):
        low, high = float(low), float(high)
        if len(outside := speeds[(speeds < low) | (speeds > high)]):
            raise InputError(
                f"the speed {outside[0]:g} km/s is outside the steps' range from {low:g} to"
                f" {high:g}; leave it out, or change v_min or v_max"
            )
    return speeds


def _data(likelihood: Likelihood, exact: bool) -> list[Data]:
    if exact or not likelihood.compress:
        return [detector.data.for_likelihood() for detector in likelihood.detectors]
    keeps_dates = has_time(likelihood)
    return [
        x.data.for_likelihood() if keeps_dates and x.dates else compressed(x, likelihood._halvings)
        for x in likelihood.detectors
    ]


def _set_up(likelihood: Likelihood, data: list[Data]) -> Setup:
    detectors, speeds = detectors_of(likelihood), (likelihood.v_min, likelihood.v_max)
    setup = set_up(detectors, data, speeds, likelihood.nodes, likelihood.basis)
    return altered(
        setup, slides=likelihood.family is None and can_slide(detectors, data, setup.basis)
    )


def _asked_values(likelihood: Likelihood) -> dict[str, int]:
    return {name: getattr(likelihood, name) for name in likelihood._asked}


def _defaults(likelihood: Likelihood, data: list[Data]) -> tuple[int, int]:
    """The nodes and the slots that suit its `data`, as they are after any compression."""
    rows, spare = dimensions(likelihood.detectors)
    rows -= sum(map(len, _data(likelihood, exact=True))) - sum(map(len, data))
    slots = slots_for(size_class(rows + padding_rows(data)), spare)
    return default_nodes(likelihood.detectors, data, likelihood.basis), slots


def _steps(v_steps: ValuesLike) -> Float[Values, " steps"]:
    v = checks.numbers("v_steps", v_steps)
    if v.ndim != 1 or (not is_traced(v) and np.any(np.diff(v) < 0)):
        raise InputError("v_steps must be a flat list of speeds in rising order")
    return v


def _inf_if(is_no_halo: Bool[Values, ""], value: Float[Array, ""]) -> Float[Array, ""]:
    if is_traced(is_no_halo, value):
        return jnp.where(is_no_halo, np.inf, value)
    return jax.device_put(np.inf) if is_no_halo else value


def _events(setup: Setup, signals: Float[Values, "speeds rows+1"]) -> Float[Values, " speeds"]:
    return signals @ np.append(setup.binned, True).astype(float)


@on_host
def _superposed(basis: Basis, columns: Columns, log_eta: Float[Values, " steps"]) -> Columns:
    """One column for all steps together. The last of `columns` has no height."""
    xp = namespace(columns, log_eta)
    drops = xp.append(basis.weights(columns.position[:-1], xp.exp(log_eta)), 0.0)[None]
    return Columns(xp.zeros(1), drops @ columns.cost, drops @ columns.response)


@program
def _profiled(background: Problem, signal: Columns, factor: Scalar) -> Float[Array, ""]:
    return profiled(background, signal, jnp.reshape(factor, 1))
