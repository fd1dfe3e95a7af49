"""How the weights of an optimum move with the problem, by the implicit function theorem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import broadcasting
from ehijax.core.numerics import first_order
from ehijax.solvers.problem import Columns, Problem, expectation, objective

#: Columns are needed at these multiples of a small distance from each step.
STENCIL = np.arange(-2.0, 3.0)


@broadcasting
def moving_weights(
    background: Problem,
    scale: Float[Values, " nuisances"],
    near: Columns,
    weight: Float[Values, " steps"],
    fixed: Bool[Values, " steps"],
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """The optimal `weight` of some steps, and their shifts, each with its derivatives.

    A shift is zero, and only its derivative matters. Its unit is the stencil's distance.

    Args:
        background, scale: the problem without steps, and the optimal weights of its columns.
        near: the columns at each point of the `STENCIL` in turn, for all steps.
        fixed: the steps that cannot leave their position. Those on a kink are found here.
    """
    near = jax.tree.map(lambda x: x.reshape(len(STENCIL), len(weight), *x.shape[1:]), near)
    start, count = lax.stop_gradient(jnp.concatenate([scale, weight])), len(scale) + len(weight)

    def loss(change: Array, background: Problem, near: Columns) -> Scalar:
        def moved(x: Array) -> Array:
            shift = change[count:].reshape(-1, *(1,) * (x.ndim - 2))
            return x[2] + shift * (x[3] - x[1]) / 2 + shift**2 * ((x[3] + x[1]) / 2 - x[2])

        columns = background.columns.join(jax.tree.map(moved, near))
        return objective(background, columns, start * (1 + change[:count]))

    # In a smooth minimum, q rises four times as much at twice the distance; at a kink, only twice.
    held = lax.stop_gradient((background, near))
    gamma = expectation(held[0].rows, held[0].columns.join(held[1].take(2)), start)
    q = held[1].cost - held[1].response @ held[0].rows.derivatives(gamma)[0]
    smooth = jnp.abs(q[0] + q[4] - 4 * (q[1] + q[3]) + 6 * q[2]) < q[1] + q[3] - 2 * q[2]
    free = jnp.concatenate([start > 0, (weight > 0) & smooth & ~fixed])

    zero = jnp.zeros(len(free))
    slope = jnp.where(free, jax.grad(loss)(zero, background, near), 0.0)
    hessian = jnp.where(free[:, None] & free[None], jax.hessian(loss)(zero, *held), jnp.diag(~free))
    change = -jnp.linalg.solve(hessian, slope - lax.stop_gradient(slope))
    return first_order((start * (1 + change[:count]))[len(scale) :]), first_order(change[count:])
