"""Arithmetic on arrays whose last axis runs over lanes, in the forms that XLA makes fast.

XLA's sums are ten times slower if the last axis has length 1, so one lane takes other forms.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.runtime.devices import on_cpu

T = TypeVar("T")

#: With more rows than this, a library's matrix product beats a loop over the slots in use.
FEW_ROWS = 32
#: A sum of up to this many terms is written out.
_SHORT = 6


def total(x: Float[Values, "terms *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis. Written out, a short one fuses with its neighbours."""
    if len(x) <= _SHORT:
        return functools.reduce(lax.add, [lax.index_in_dim(x, k, 0, False) for k in range(len(x))])
    return jnp.sum(x[..., 0], axis=0)[..., None] if x.shape[-1] == 1 else jnp.sum(x, axis=0)


def combine(
    weight: Float[Array, "n lanes"], a: Float[Array, "n rows lanes"]
) -> Float[Array, "rows lanes"]:
    """Σ_n weight_n a_nr in each lane."""
    if weight.shape[-1] == a.shape[-1] == 1:
        return (weight[:, 0] @ a[..., 0])[:, None]
    return total(weight[:, None] * a)


def inner(
    a: Float[Values, "n rows lanes"], b: Float[Values, "rows lanes"]
) -> Float[Array, "n lanes"]:
    """Σ_r a_nr b_r in each lane."""
    if a.shape[-1] == b.shape[-1] == 1:
        return jnp.matmul(a[..., 0], b[:, 0])[:, None]
    return total((a * b[None]).swapaxes(0, 1))


def peak(x: Float[Values, "n lanes"]) -> tuple[Float[Array, " lanes"], Int[Array, " lanes"]]:
    """The largest of max(x, 0) along the first axis, to about ten digits, and where it is.

    Positive floats are ordered as their bits are. So the index is stored in the lowest bits, and
    one integer maximum finds both. On a CPU that is five times faster than `argmax`.
    """
    mask = (1 << len(x).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.where(x > 0, x, 0.0), jnp.int64)
    top = jnp.max(bits & ~mask | lax.broadcasted_iota(jnp.int64, x.shape, 0), axis=0)
    return lax.bitcast_convert_type(top & ~mask, jnp.float64), top & mask


def at(index: Int[Array, "*lanes"], length: int) -> Bool[Array, "length *lanes"]:
    """A mask that is true at each lane's `index`."""
    return lax.broadcasted_iota(index.dtype, (length, *index.shape), 0) == index[None]


def first(mask: Bool[Array, "n lanes"]) -> Bool[Array, "n lanes"]:
    """`mask` with only the first true entry of each lane kept."""
    place = lax.broadcasted_iota(jnp.int64, mask.shape, 0)
    return at(jnp.min(jnp.where(mask, place, len(mask)), axis=0), len(mask))


def lowest(x: Float[Array, "n *rest"]) -> Bool[Array, "n *rest"]:
    """A mask of the first minimum along the first axis.

    A test for equality with the minimum can miss it, as XLA may compute `x` twice.
    """
    return at(jnp.argmin(x, axis=0), len(x))


def choose(mask: Bool[Array, "*n lanes"], a: T, b: T) -> T:
    """The tree `a` where `mask` is true, and else `b`. Leaves may have more axes before lanes."""

    def leaf(x: Array, y: Array) -> Array:
        extra = (1,) * (max(jnp.ndim(x), jnp.ndim(y)) - mask.ndim)
        return jnp.where(mask.reshape(*mask.shape[:-1], *extra, -1), x, y)

    return jax.tree.map(leaf, a, b)


def solve_normal(
    a: Float[Array, "n rows lanes"],
    weight: Float[Values, "rows lanes"],
    ridge: Float[Array, "n lanes"],
    vector: Float[Array, "n lanes"],
    size: Int[Array, ""],
) -> Float[Array, "n lanes"]:
    """Solve (a·weight·aᵀ + ridge) x = vector, where `a` and `vector` are zero beyond `size`.

    On a CPU the loops end there, so slots that no lane uses cost little. An accelerator runs them
    to the end, as it would have to ask the host at each turn whether to go on. Gauss–Jordan
    elimination vectorises over the lanes on any back end, which LAPACK does not.
    """
    turns = size if on_cpu() else len(a)
    # The vector is the system's last row, so the elimination works on columns.
    row, column = (lax.broadcasted_iota(size.dtype, (len(a) + 1, len(a), 1), k) for k in (0, 1))
    system = jnp.where(row == column, ridge[None], jnp.where(row == len(a), vector[None], 0.0))

    def multiply(k: Array, system: Array) -> Array:
        products = inner(a, lax.dynamic_index_in_dim(a, k, keepdims=False) * weight)
        products += jnp.where(column[0] == k, ridge, 0.0)
        return lax.dynamic_update_index_in_dim(system, products, k, 0)

    def eliminate(k: Array, system: Array) -> Array:
        pivots = lax.dynamic_index_in_dim(system, k)
        scaled = lax.dynamic_index_in_dim(system, k, axis=1)
        scaled *= 1 / lax.dynamic_index_in_dim(pivots, k, axis=1)
        return jnp.where(column == k, scaled, system - pivots * scaled)

    if len(weight) > FEW_ROWS and a.shape[-1] == 1:
        scaled = a[..., 0] * jnp.sqrt(weight.T)
        system = system.at[:-1].add(jnp.inner(scaled, scaled)[..., None])
    elif len(weight) > FEW_ROWS:
        system = system.at[:-1].add(jnp.einsum("mrl,nrl->mnl", a * weight[None], a))
    else:
        system = lax.fori_loop(0, turns, multiply, system)
    return lax.fori_loop(0, turns, eliminate, system)[-1]
