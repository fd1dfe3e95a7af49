"""A WIMP with the user's own code and values as they are at one moment.

Every likelihood, and every call without one, starts by freezing its WIMP. Programs then see only
the traced form of the user's interaction, so that none of them can hold another version of it.
"""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ehijax.core.host import tracing
from ehijax.core.pytree import Pytree, altered, copied, is_static, is_traced, is_users, static
from ehijax.physics.interactions.base import Function, Grid
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.model import Trust
from ehijax.physics.nuclei.trust import BEST
from ehijax.runtime.blocks import map_blocks
from ehijax.runtime.checkpoints import fingerprint
from ehijax.runtime.closures import Closure, changed

#: A callback cannot be batched, so it is traced for so many points, and gets them in such rows.
_CALLBACK_POINTS = 4096
#: The fields of `Nuclei` that are no numbers.
_NAMING = "names", "missing", "tables"


@dataclasses.dataclass(frozen=True)
class _Source:
    """The `structure` of the user's own WIMP, on which no program depends.

    A checkpoint goes by the `repr`. So that shows a digest of what any `callbacks` gave.
    """

    structure: Any = dataclasses.field(compare=False, repr=False)
    callbacks: str = dataclasses.field(compare=False, default="")


class Code(Pytree):
    """The user's interaction, traced for each of some `elements`.

    Attributes:
        spare: its form for a nuclide without a name, if it has one. It serves an element that
            comes into play after the code has been edited.
    """

    closures: tuple[Closure, ...]
    spare: Closure | None
    elements: tuple[Any, ...] = static()
    source: _Source = static()


class FrozenWimp(Wimp):
    """A WIMP whose cross section comes from its `code`. It never reaches the user.

    Attributes:
        more: the further fields of a subclass of `Wimp`.
    """

    more: dict[str, Any] = dataclasses.field(kw_only=True, repr=False)
    code: Code = dataclasses.field(kw_only=True, repr=False)


def cross_section(wimp: Wimp, recoil: Grid, v: Grid, nuclei: Nuclei) -> Grid:
    """Within a program: the interaction of a `frozen` WIMP, with isotopes along the first axis."""
    if not isinstance(wimp, FrozenWimp):
        assert not has_users_code(jax.tree.structure(wimp)), "the WIMP was not frozen"
        return wimp.interaction(recoil, v, nuclei, wimp)
    closure = wimp.code.closures[wimp.code.elements.index(_identity(nuclei))]
    count, points = closure.graph.shapes[0].shape
    column = jax.tree.map(lambda x: jnp.reshape(x, (count, 1)), nuclei)
    shape = np.broadcast_shapes(recoil.shape, v.shape, nuclei.mass.shape)

    def at(*grid: Grid) -> Grid:
        return closure(*(x.reshape(count, points) for x in grid), column, numbers_of(wimp))

    if points == 1:  # what depends on the recoil alone is then computed once for all speeds
        grid = (jnp.broadcast_to(x, (count, *x.shape[1:])) for x in (recoil, v))
        each = jnp.vectorize(lambda *x: at(*x)[:, 0], signature="(n),(n)->(n)")
        return jnp.moveaxis(each(*(jnp.moveaxis(x, 0, -1) for x in grid)), -1, 0)

    def rows(x: Grid) -> Grid:
        x = jnp.broadcast_to(x, shape).reshape(count, -1)
        x = jnp.pad(x, ((0, 0), (0, -x.shape[1] % points)), mode="edge")
        return x.reshape(count, -1, points).swapaxes(0, 1)

    found = map_blocks(lambda row: at(*row)[None], (rows(recoil), rows(v)), 1)
    return found.swapaxes(0, 1).reshape(count, -1)[:, : np.prod(shape[1:])].reshape(shape)


def frozen(wimp: Wimp, elements: Iterable[Nuclei], lasting: bool = False) -> Wimp:
    """`wimp` as it is now, for these `elements`. One that is frozen already stays as it was.

    A `lasting` one may be asked about more elements later.
    """
    plain, code = copied(thawed(wimp)), code_of(wimp)
    if code is None and not has_users_code(jax.tree.structure(plain)):
        return plain
    known = () if code is None else code.elements
    if not (new := {key: x for x in elements if (key := _identity(x)) not in known}):
        return wimp
    if code is None:
        spare = _for_any_nuclide(plain, next(iter(new.values()))) if lasting else None
        code = Code((), spare, (), _Source(jax.tree.structure(plain)))
    function: Any = _at_points
    if not all(closure.is_current() for closure in code.closures):
        function = functools.partial(_from_spare, _checked_spare(code, plain))
    closures = tuple(_for_element(function, plain, nuclei) for nuclei in new.values())
    source = code.source
    if closures[0].graph.callbacks and not tracing():
        probes = [
            _probe(x, plain, nuclei) for x, nuclei in zip(closures, new.values(), strict=True)
        ]
        source = _Source(source.structure, fingerprint(source.callbacks, probes))
    return with_code(plain, Code(code.closures + closures, code.spare, (*known, *new), source))


def with_code(wimp: Wimp, code: Code | None) -> Wimp:
    """The frozen form of a `wimp` whose `code` was taken before."""
    if code is None:
        return wimp

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    # Two functions with one jaxpr share their programs, so neither may be in the key.
    interaction = jax.tree.map(
        lambda x: altered(x, function=None, version="") if is_function(x) else x,
        wimp.interaction,
        is_leaf=is_function,
    )
    own = (x.name for x in dataclasses.fields(wimp)[4:] if not is_static(x))
    more = collections.OrderedDict((name, getattr(wimp, name)) for name in own)
    fields = {"mass": wimp.mass, "delta": wimp.delta, "interaction": interaction, "more": more}
    return altered(object.__new__(FrozenWimp), **fields, excited=wimp.excited, code=code)


def code_of(wimp: Wimp) -> Code | None:
    """What `with_code` needs besides the `thawed` WIMP."""
    return wimp.code if isinstance(wimp, FrozenWimp) else None


def thawed(wimp: Wimp) -> Wimp:
    """The WIMP as the user knows it, which is what a result holds."""
    code = code_of(wimp)
    return wimp if code is None else code.source.structure.unflatten(numbers_of(wimp))


def numbers_of(wimp: Wimp) -> list[Any]:
    """The leaves of the `thawed` WIMP."""
    return jax.tree.leaves(altered(wimp, code=None) if code_of(wimp) else wimp)


def _identity(nuclei: Nuclei) -> tuple[Any, ...]:
    doubted = tuple(sorted(name for name, x in nuclei.trust.items() if x is not None))
    return *(getattr(nuclei, name) for name in _NAMING), doubted


def has_users_code(structure: Any) -> bool:
    """Whether a pytree of this `structure` holds a function or a class from outside ehijax."""
    kind, _ = structure.node_data() or (tuple, None)
    own = kind is Function or (is_users(kind) and kind.__module__ != "builtins")
    return own or any(map(has_users_code, structure.children()))


def _for_element(function: Any, wimp: Wimp, nuclei: Nuclei) -> Closure:
    name = f"the interaction {wimp.interaction.declared().name}"

    def traced(wimp: Wimp, points: int) -> Closure:
        grid = np.zeros((len(nuclei.mass), points))
        return Closure.of(name, function, grid, grid, _as_column(nuclei), wimp)

    try:
        closure = traced(numbers := _as_floats(wimp), 1)
    except (TypeError, IndexError):  # a whole number among the fields serves as an index
        closure = traced(numbers := wimp, 1)
    if closure.graph.callbacks:
        closure = traced(numbers, _CALLBACK_POINTS)
    closure.warn_of_recompiles(nuclei.names)
    return closure


def _at_points(recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
    found = jnp.asarray(wimp.interaction(recoil, v, nuclei, wimp), float)
    return jnp.broadcast_to(found, recoil.shape)


def _probe(closure: Closure, wimp: Wimp, nuclei: Nuclei) -> np.ndarray:
    """The values of a `closure` with callbacks across all recoils, to six digits or so."""
    recoil = np.geomspace(1e-3, 1e3, _CALLBACK_POINTS) * np.ones((len(nuclei.mass), 1))
    v = np.resize(np.geomspace(10.0, 1000.0, 7), recoil.shape)
    return np.log(np.abs(closure(recoil, v, _as_column(nuclei), wimp)) + 1e-300).astype(np.float32)


def _as_column(nuclei: Nuclei) -> Nuclei:
    return jax.tree.map(lambda x: x.reshape(-1, 1), nuclei)


def _as_floats(wimp: Wimp) -> Wimp:
    """`wimp` with 2.0 for a field that is 2, so that a map may give it other values."""
    return jax.tree.map(lambda x: float(x) if type(x) in (int, np.int64) else x, wimp)


class _AnyNuclide(Nuclei):
    """Numbers without a name, which note whether anyone has asked for that."""

    is_named: ClassVar[bool] = False

    def __getattribute__(self, name: str) -> Any:
        if name in _NAMING:
            _asked.append(name)
        return super().__getattribute__(name)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        own = vars(self)
        return [own[name] for name in self._child_names], tuple(own[name] for name in _NAMING)


_asked: list[str] = []


def _for_any_nuclide(wimp: Wimp, nuclei: Nuclei) -> Closure | None:
    """The code for one point and one nuclide, unless it needs more than that."""
    point, nuclei = np.float64(0), _alike(nuclei)
    with contextlib.suppress(Exception):  # a true fault shows again in `_for_element`
        at = functools.partial(_at_any_nuclide, jax.tree.structure(nuclei))
        leaves = [point] * len(jax.tree.leaves(nuclei))
        closure = Closure.of("the interaction", at, point, point, leaves, _as_floats(wimp))
        return None if closure.graph.callbacks else closure
    return None


def _at_any_nuclide(structure: Any, recoil: Grid, v: Grid, leaves: list[Any], wimp: Wimp) -> Grid:
    nuclide = object.__new__(_AnyNuclide)
    vars(nuclide).update(vars(structure.unflatten(leaves)))
    _asked.clear()
    found = _at_points(recoil, v, nuclide, wimp)
    if _asked:
        raise LookupError(_asked)
    return found


def _from_spare(spare: Closure, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
    leaves = jax.tree.leaves(_alike(nuclei))
    return jnp.vectorize(lambda *point: spare(*point, wimp))(recoil, v, *leaves)


def _alike(nuclei: Nuclei) -> Nuclei:
    """`nuclei` with the same leaves as any others, wherever its simple form factors serve."""
    always = Trust(*[np.full(np.shape(nuclei.a), np.pi)] * 2)
    return altered(nuclei, trust={x: nuclei.trust.get(x) or always for x in BEST})


def _checked_spare(code: Code, wimp: Wimp) -> Closure:
    """The spare form, if it agrees with the first element's on made-up isotopes.

    It would not for code that mixes the isotopes, as by a mean over them.
    """
    first, rng = code.closures[0], np.random.default_rng(0)
    if code.spare is not None and not is_traced(code, wimp):
        grid = jax.tree.map(lambda x: rng.uniform(10, 50, x.shape), first.graph.shapes[:3])
        recoil, v, nuclei = grid
        found, wanted = _from_spare(code.spare, recoil, v, nuclei, wimp), first(*grid, wimp)
        if "axes=()" not in str(code.spare.graph.jaxpr) and np.allclose(found, wanted, 1e-9, 0.0):
            return code.spare
    raise changed(first.graph.name)
