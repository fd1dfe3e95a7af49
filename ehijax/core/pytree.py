"""Immutable dataclasses that JAX can trace."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is no number to fit, such as a name, a switch or the order of a polynomial.

    Its value must be hashable. Python's `if` may test it, and a new value compiles anew. The
    `options` are those of `dataclasses.field`, such as `default`.

    >>> class PowerLaw(ehi.SpinIndependent):
    ...     order: int = ehi.static(default=2)
    >>> len(jax.tree.leaves(PowerLaw(fn_fp=0.5, order=4)))  # f_n/f_p alone
    1
    """
    return dataclasses.field(metadata={**options.pop("metadata", {}), "static": True}, **options)


def is_static(field: dataclasses.Field[Any]) -> bool:
    """Whether `field` was made by `static`."""
    return field.metadata.get("static", False)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Base class that makes each subclass a frozen dataclass and registers it with JAX.

    `jax.tree_util.register_dataclass` rebuilds objects through `__init__`, with tracers,
    gradients and placeholders for leaves. Rebuilding here bypasses `__init__`, which leaves
    `__post_init__` free to check what a user passes.

    `equinox.Module` does the same job, but would slow every start: with equinox 0.13 it adds 0.2 s
    of CPU time to the import, doubles the cost of flattening, which every compiled call pays, and
    takes 25 times as long to construct. Its filtered transformations are not needed here.
    """

    _static_names: ClassVar[tuple[str, ...]]
    _child_names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(
            cls
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._static_names = tuple(field.name for field in fields if is_static(field))
        cls._child_names = tuple(field.name for field in fields if not is_static(field))
        # cloudpickle makes a class empty and then fills it, so the fields are looked up on use.
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._child_names)
        return list(zip(keys, children, strict=True)), structure

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """The children, and the static values, on which compiled programs are keyed."""
        children = [getattr(self, name) for name in self._child_names]
        return children, tuple([getattr(self, name) for name in self._static_names])

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: Iterable[Any]) -> Self:
        tree = object.__new__(cls)
        names = cls._static_names + cls._child_names
        vars(tree).update(zip(names, (*structure, *children), strict=True))
        return tree

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        self.__dict__.update(values)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_plain(x)!r}" for name, x in self._shown().items())
        return f"{type(self).__name__}({shown})"

    def _shown(self) -> dict[str, Any]:
        """The fields that `repr` prints."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.repr}


def _plain(value: Any) -> Any:
    """`value` with 9.0 in place of np.float64(9.0)."""
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def constant(tree: T) -> T:
    """`tree` without derivatives. Unlike `stop_gradient`, this costs nothing outside tracing."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def altered(tree: T, **fields: Any) -> T:
    """A copy of a `Pytree` with other `fields`, made without running its checks again."""
    twin = copy.copy(tree)
    vars(twin).update(fields)
    return twin


def copied(tree: T) -> T:
    """`tree` with read-only copies of its NumPy arrays, which a caller might go on to change."""

    def own(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            leaf = np.array(leaf)
            leaf.flags.writeable = False
        return leaf

    return jax.tree.map(own, tree)


def is_users(kind: type) -> bool:
    """Whether a class is defined outside ehijax, so that its code may change."""
    return not kind.__module__.startswith("ehijax.")


def to_numpy(tree: Any) -> Any:
    """`tree` with NumPy arrays for leaves."""
    return jax.tree.map(np.asarray, tree)
