"""A user's function as it is at one moment: its jaxpr, and copies of the numbers that it reads.

`jax.jit` knows a function by its identity, which stays the same when its code or the values that it
reads change. A `Closure` is known by its jaxpr instead, and those values are its leaves. So a
program that takes one is compiled again for other code, and not for other values.
"""

import collections
import contextlib
import functools
import hashlib
import itertools
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import broadcasting
from ehijax.core.pytree import Pytree, copied, is_traced, static
from ehijax.errors import InputError, InputWarning
from ehijax.runtime.checkpoints import without_addresses

#: So many versions of one function are a loop, and no longer somebody editing it.
_MANY_VERSIONS = 10

#: A jaxpr with more equations than this has had a loop unrolled.
_LONG = 2000
#: The primitives whose bodies JAX traces just once.
_REMEMBERED = {"cond", "while", "scan", "checkpoint", "remat2", "remat3"}
#: JAX keys its caches on this context, so a new value makes it trace everything anew. It never
#: drops those entries, so its caches are cleared after so many.
_moment, _moments, _MOMENTS_KEPT = jax.make_user_context(None), itertools.count(1), 2048
_versions: dict[Any, set[int]] = collections.defaultdict(set)


class Closure(Pytree):
    """A function that returns one array, for arguments of the shapes at which it was traced."""

    graph: "Graph" = static()
    arrays: tuple[Values, ...]
    scalars: Float[Values, " scalars"]

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], *arguments: Any) -> Self:
        """`function` as it is now, for arguments like these. Messages call it by its `name`."""
        shapes = jax.tree.map(_shape_of, arguments)
        graph = Graph(name, function, shapes)
        return cls(graph, *graph.trace())

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, leaves = self.graph.jaxpr, jax.tree.leaves(arguments)
        inputs = jaxpr.in_avals[len(self.arrays) + len(self.scalars) :]
        for leaf, traced in zip(map(_shape_of, leaves), inputs, strict=True):
            if leaf.shape != traced.shape or not np.can_cast(leaf.dtype, traced.dtype):
                raise InputError(
                    f"{self.graph.name} takes {traced} where it is now given {leaf.dtype}"
                    f"{list(leaf.shape)}; vary only a field that is one real number"
                )
        leaves = [jax.numpy.asarray(x, y.dtype) for x, y in zip(leaves, inputs, strict=True)]
        return core.jaxpr_as_fun(jaxpr)(*self.arrays, *self.scalars, *leaves)[0]

    def is_current(self) -> bool:
        """Whether the function would give this same closure now."""
        now = Closure.of(self.graph.name, self.graph.function, *self.graph.shapes)
        pairs = zip(jax.tree.leaves(now), jax.tree.leaves(self), strict=False)
        same = (is_traced(a, b) or np.array_equal(a, b, equal_nan=True) for a, b in pairs)
        return now.graph.digest == self.graph.digest and all(same)

    def warn_of_recompiles(self, use: Hashable) -> None:
        """Count this version of the function for one `use`, and warn once if it has had many."""
        seen = _versions[self.graph.name, use]
        if len(seen) < _MANY_VERSIONS and hash(self.graph) not in seen:
            seen.add(hash(self.graph))
            if len(seen) == _MANY_VERSIONS:
                warnings.warn(
                    f"{self.graph.name} has had {len(seen)} forms, and each compiles anew; make the"
                    " number that varies a field that is not static, keep it out of if, cond and"
                    " custom_jvp, and define a callback just once",
                    InputWarning,
                    stacklevel=2,
                )


class Graph:
    """The jaxpr of a `Closure`. Two are equal if they compute the same from the same leaves.

    No jaxpr can be pickled, so the function is, and it is traced again where it is needed.
    """

    digest: str
    #: The Python functions that it calls as it runs. They count by their identity.
    callbacks: tuple[Any, ...]

    def __init__(self, name: str, function: Callable[..., Any], shapes: Any) -> None:
        self.name, self.function, self.shapes = name, function, shapes

    def trace(self) -> tuple[tuple[Values, ...], Float[np.ndarray, " scalars"]]:
        """Trace the function, and return the arrays and the scalars that it reads."""
        # JAX remembers the trace of a jitted helper, with the values of that time. Without `jit` it
        # runs the helper again, but unrolls every loop, and still remembers the branches of a cond.
        with jax.disable_jit():
            closed = self._traced()
        if len(closed.eqns) > _LONG or {x.primitive.name for x in _equations(closed)} & _REMEMBERED:
            if not (moment := next(_moments)) % _MOMENTS_KEPT:
                jax.clear_caches()
            with _moment(moment):
                closed = self._traced()
        self.jaxpr, arrays, scalars = _with_constants_as_inputs(closed)
        parts = [self.jaxpr, *_derivative_rules(self.jaxpr)]
        self.digest = hashlib.sha256(b"".join(x for p in parts for x in _contents(p))).hexdigest()
        equations = _equations(self.jaxpr)
        self.callbacks = tuple(x.params["callback"] for x in equations if "callback" in x.params)
        return arrays, scalars

    def _traced(self) -> Any:
        return jax.make_jaxpr(broadcasting(self.function))(*self.shapes)

    @functools.cached_property
    def jaxpr(self) -> Any:
        """It is missing only after unpickling."""
        again = Graph(self.name, self.function, self.shapes)
        again.trace()
        if again.digest != self.digest:
            raise changed(self.name)
        return again.jaxpr

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Graph({self.digest})"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in vars(self).items() if name != "jaxpr"}
        return state | {"callbacks": tuple(object() for _ in self.callbacks)}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def _key(self) -> Any:
        return self.digest, self.callbacks


def changed(name: str) -> InputError:
    """The error for code that is needed again, but is no longer what a likelihood took."""
    return InputError(
        f"{name} is no longer what it was when this Likelihood was built, and this step needs it"
        " again; build the Likelihood anew, with the same JAX on every worker"
    )


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _with_constants_as_inputs(closed: Any) -> tuple[Any, tuple[Values, ...], np.ndarray]:
    """A jaxpr whose first inputs stand for the real arrays and scalars of `closed`; and those."""
    jaxpr, constants = closed.jaxpr, list(map(_own, closed.consts))
    pairs = list(zip(jaxpr.constvars, constants, strict=True))
    # Whole numbers stay inside, as `jax.grad` refuses a pytree that has them among its leaves.
    is_input = [is_traced(x) or jax.dtypes.issubdtype(x.dtype, np.inexact) for x in constants]
    arrays = dict(itertools.compress(pairs, is_input))
    inside = {var: x for var, x in pairs if var not in arrays}
    scalars: dict[Any, float] = {}

    def as_input(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, core.Literal) or kind.shape or kind.dtype != np.float64:
            return atom
        scalars[var := core.Var(kind)] = float(atom.val)
        return var

    equations = [
        _detached(x, is_traced(constants)).replace(invars=list(map(as_input, x.invars)))
        for x in jaxpr.eqns
    ]
    outputs = list(map(as_input, jaxpr.outvars))
    inputs = [*arrays, *scalars, *jaxpr.invars]
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    opened = core.Jaxpr(list(inside), inputs, outputs, equations, jaxpr.effects, unnamed)
    values = np.array(list(scalars.values()), float)
    return core.ClosedJaxpr(opened, list(inside.values())), tuple(arrays.values()), values


def _detached(equation: Any, reads_tracers: bool) -> Any:
    """`equation`, made safe to run after the function that wrote it has returned."""
    params = equation.params
    if reads_tracers and equation.primitive.name == "custom_jvp_call" and params["num_consts"]:
        # Its rule cannot give the derivative by a value that it closes over. Its body can.
        body = core.jaxpr_as_fun(params["call_jaxpr"])
        (call,) = jax.make_jaxpr(jax.jit(body))(*params["call_jaxpr"].in_avals).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if equation.primitive is core.primitives.jit_p and params["jaxpr"].consts:
        own = core.ClosedJaxpr(params["jaxpr"].jaxpr, list(map(_own, params["jaxpr"].consts)))
        return equation.replace(params=params | {"jaxpr": own})
    return equation


def _own(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else copied(np.asarray(constant))


def _derivative_rules(closed: Any) -> list[Any]:
    """The jaxpr of the gradient, if there are rules of one's own, which JAX would trace late."""
    if any(x.primitive.name.startswith("custom_") for x in _equations(closed)):
        with contextlib.suppress(Exception):  # it has no gradient, which may never be needed
            function = core.jaxpr_as_fun(closed)
            slope = jax.grad(lambda inputs: function(*inputs)[0].sum(), allow_int=True)
            with jax.disable_jit():  # the rules may call jitted helpers too
                return [jax.make_jaxpr(slope)(closed.in_avals)]
    return []


def _equations(closed: Any) -> Iterator[Any]:
    """All equations, at any depth."""
    for equation in closed.eqns:
        yield equation
        for inner in _inner(equation):
            yield from _equations(inner)


def _inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from (x for x in (value if type(value) is tuple else [value]) if hasattr(x, "eqns"))


def _contents(closed: Any) -> Iterator[bytes]:
    """Its text, and all the numbers in it, of which the text leaves out the arrays."""
    yield without_addresses(str(closed)).encode()
    numbers = list(closed.consts)
    for equation in _equations(closed):
        numbers += [x.val for x in equation.invars if isinstance(x, core.Literal)]
        numbers += [x for inner in _inner(equation) for x in getattr(inner, "consts", ())]
    for x in numbers:
        is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(x) if is_key else x).tobytes()
