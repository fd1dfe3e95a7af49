"""A WIMP with the user's own code and values as they are at one moment.

Every likelihood, and every call without one, starts by freezing its WIMP. Programs then see only
the traced form of the user's interaction, so that none of them can hold another version of it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ehijax.core.pytree import Pytree, altered, copied, is_users, static
from ehijax.physics.interactions.base import Function, Grid, example_nuclei
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.runtime.blocks import map_blocks
from ehijax.runtime.closures import Closure, changed

#: A callback cannot be batched, so it is traced for so many points, and gets them in such rows.
_CALLBACK_POINTS = 4096
#: The fields of `Nuclei` that are no numbers.
_NAMING = "names", "missing", "tables"


@dataclasses.dataclass(frozen=True)
class _Unkeyed:
    """A static value on which no program depends."""

    value: Any = dataclasses.field(compare=False, repr=False)


class Code(Pytree):
    """The user's interaction, traced.

    Attributes:
        elements: for each closure, what tells its element from others. It is None for one that
            looks at a nuclide's numbers alone, and so serves every element.
        source: the structure of the user's own WIMP.
    """

    closures: tuple[Closure, ...]
    elements: tuple[Any, ...] = static()
    source: _Unkeyed = static()


class FrozenWimp(Wimp):
    """A WIMP whose cross section comes from its `code`. It never reaches the user."""

    code: Code = dataclasses.field(kw_only=True, repr=False)


def cross_section(wimp: Wimp, recoil: Grid, v: Grid, nuclei: Nuclei) -> Grid:
    """Within a program: the interaction of a `frozen` WIMP, with isotopes along the first axis."""
    if not isinstance(wimp, FrozenWimp):
        assert not _has_users_code(jax.tree.structure(wimp)), "the WIMP was not frozen"
        return wimp.interaction(recoil, v, nuclei, wimp)
    code, numbers = wimp.code, _numbers(wimp)
    if code.elements == (None,):
        at = jnp.vectorize(lambda *point: code.closures[0](*point, numbers))
        return at(recoil, v, *jax.tree.leaves(nuclei))
    closure = code.closures[code.elements.index(_identity(nuclei))]
    return _by_element(closure, recoil, v, nuclei, numbers)


def frozen(wimp: Wimp, elements: Iterable[Nuclei]) -> Wimp:
    """`wimp` as it is now, for these `elements`. One that is frozen already stays as it was."""
    if not isinstance(wimp, FrozenWimp):
        wimp = copied(wimp)
        if not _has_users_code(source := jax.tree.structure(wimp)):
            return wimp
        wimp = with_code(wimp, _for_any_element(wimp) or Code((), (), _Unkeyed(source)))
    assert isinstance(wimp, FrozenWimp)
    code = wimp.code
    new = {_identity(nuclei): nuclei for nuclei in elements}
    new = {key: nuclei for key, nuclei in new.items() if key not in code.elements}
    if not new or code.elements == (None,):
        return wimp
    if not all(closure.is_current() for closure in code.closures):
        raise changed(code.closures[0].graph.name)
    closures = tuple(_for_element(thawed(wimp), nuclei) for nuclei in new.values())
    return altered(wimp, code=Code(code.closures + closures, (*code.elements, *new), code.source))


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
    fields = {"mass": wimp.mass, "delta": wimp.delta, "interaction": interaction, "code": code}
    return altered(object.__new__(FrozenWimp), **fields)


def code_of(wimp: Wimp) -> Code | None:
    """What `with_code` needs besides the `thawed` WIMP."""
    return wimp.code if isinstance(wimp, FrozenWimp) else None


def thawed(wimp: Wimp) -> Wimp:
    """The WIMP as the user knows it, which is what a result holds."""
    if not isinstance(wimp, FrozenWimp):
        return wimp
    return wimp.code.source.value.unflatten(_numbers(wimp))


def _identity(nuclei: Nuclei) -> tuple[Any, ...]:
    return tuple(getattr(nuclei, name) for name in _NAMING)


def _numbers(wimp: Wimp) -> list[Any]:
    return jax.tree.leaves((wimp.mass, wimp.delta, wimp.interaction))


def _has_users_code(structure: Any) -> bool:
    kind, _ = structure.node_data() or (tuple, None)
    is_container = kind.__module__ == "builtins"
    own = kind is Function or (is_users(kind) and not is_container)
    return own or any(map(_has_users_code, structure.children()))


class _AnyNuclide(Nuclei):
    """Numbers without a name. Code that asks which nuclide it is gets traced for each element."""

    def __getattribute__(self, name: str) -> Any:
        if name in _NAMING:
            raise LookupError(name)
        return super().__getattribute__(name)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [vars(self)[name] for name in self._child_names], (None,) * len(_NAMING)


def _for_any_element(wimp: Wimp) -> Code | None:
    """The code for one point and one nuclide, if that is all that it looks at."""
    point, given = np.float64(0), example_nuclei()
    nuclide = [point] * len(jax.tree.leaves(given))
    at = functools.partial(_at_any_nuclide, jax.tree.structure(given))
    with contextlib.suppress(Exception):  # a true fault shows again in `_for_element`
        closure = Closure.of(_name(wimp), at, point, point, nuclide, _as_floats(wimp))
        graph = closure.graph
        # A sum over isotopes would pass unnoticed here, as a sum over no axes.
        if not (graph.callbacks or graph.jaxpr.out_avals[0].shape or "axes=()" in str(graph.jaxpr)):
            closure.warn_of_recompiles(None)
            return Code((closure,), (None,), _Unkeyed(jax.tree.structure(wimp)))
    return None


def _at_any_nuclide(structure: Any, recoil: Grid, v: Grid, leaves: list[Any], wimp: Wimp) -> Grid:
    nuclide = object.__new__(_AnyNuclide)
    vars(nuclide).update(vars(structure.unflatten(leaves)))
    return jnp.asarray(wimp.interaction(recoil, v, nuclide, wimp), float)


def _for_element(wimp: Wimp, nuclei: Nuclei) -> Closure:
    column = jax.tree.map(lambda x: x.reshape(-1, 1), nuclei)

    def traced(wimp: Wimp, points: int) -> Closure:
        grid = np.zeros((len(nuclei.mass), points))
        return Closure.of(_name(wimp), _at_points, grid, grid, column, wimp)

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


def _by_element(closure: Closure, recoil: Grid, v: Grid, nuclei: Nuclei, numbers: Any) -> Grid:
    """The `closure` of one element on a grid whose first axis runs over its isotopes."""
    count, points = closure.graph.shapes[0].shape
    column = jax.tree.map(lambda x: jnp.reshape(x, (count, 1)), nuclei)
    shape = np.broadcast_shapes(recoil.shape, v.shape, nuclei.mass.shape)

    def at(recoil: Grid, v: Grid) -> Grid:
        return closure(recoil.reshape(count, points), v.reshape(count, points), column, numbers)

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


def _as_floats(wimp: Wimp) -> Wimp:
    """`wimp` with 2.0 for a field that is 2, so that a map may give it other values."""
    return jax.tree.map(lambda x: float(x) if type(x) in (int, np.int64) else x, wimp)


def _name(wimp: Wimp) -> str:
    return f"the interaction {wimp.interaction.declared().name}"
