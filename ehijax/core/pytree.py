"""Immutable dataclasses that JAX can trace."""

import copy
import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

#: A leaf: a NumPy array or number as it was given, a JAX array or a tracer once transformed.
Leaf: TypeAlias = Any

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: hashable, and a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Base class that makes each subclass a frozen dataclass and registers it with JAX.

    `jax.tree_util.register_dataclass` rebuilds objects through `__init__`, with tracers,
    gradients and placeholders for leaves. Rebuilding here bypasses `__init__`, which leaves
    `__post_init__` free to check what a user passes.
    """

    def __init_subclass__(cls) -> None:
        own_repr, own_init = cls.__repr__ is not object.__repr__, "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr, init=not own_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in leaves]
            return children, tuple(getattr(tree, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            tree = object.__new__(cls)
            tree._set(**dict(zip(fixed + leaves, (*structure, *children), strict=True)))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        self.__dict__.update(values)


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


def to_numpy(tree: Any) -> Any:
    """`tree` with NumPy arrays for leaves."""
    return jax.tree.map(np.asarray, tree)
