"""The minimum under a `grad` that is not itself compiled, where every number is known.

It is then found as it is outside, with the same programs and the same refinement. By the envelope
theorem its derivative is that of −2 ln L at the best weights, with the steps carried along by the
nodes. So all that is new to compile is one derivative of a few columns.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.host import to_host, untransformed
from ehijax.core.numerics import first_order, with_derivative_of
from ehijax.core.pytree import constant, is_traced
from ehijax.detectors.model import with_free_scale
from ehijax.likelihood.model import Likelihood, effort_of, setup_of, wimp_of, with_effort
from ehijax.likelihood.table import Candidates, carried
from ehijax.profile.answers import Halos, Optimum
from ehijax.profile.options import profile_of
from ehijax.runtime.programs import program
from ehijax.solvers.problem import objective


def is_only_differentiated(likelihood: Likelihood) -> bool:
    """Whether it is over any halo at fixed scales, and traced although its values are known."""
    if likelihood.family is not None or with_free_scale(likelihood.detectors):
        return False
    return is_traced(likelihood) and not is_traced(constant(likelihood))


def differentiated_minimum(likelihood: Likelihood) -> Optimum:
    """The minimum of such a `likelihood`, whose value has derivatives."""
    inputs = setup_of(likelihood), wimp_of(likelihood)
    leaves, structure = jax.tree.flatten(inputs)
    varied = tuple(i for i, x in enumerate(leaves) if is_traced(x))
    known, fixed = to_host(constant((likelihood, leaves)))
    with untransformed():
        best = profile_of(known).minimum()
        slopes = to_host(_slopes(jax.tree.unflatten(structure, fixed), best.halo, varied))
    change = sum(jnp.sum(x * leaves[i]) for i, x in zip(varied, slopes, strict=True))
    used = with_effort(likelihood, effort_of(best.likelihood))
    return best._replace(value=first_order(with_derivative_of(best.value, change)), likelihood=used)


@program(static=("varied",))
def _slopes(inputs: Any, halo: Halos, varied: tuple[int, ...]) -> list[Array]:
    """The derivatives by the leaves of a setup and a WIMP that have these indices."""
    leaves, structure = jax.tree.flatten(inputs)

    def value(given: list[Array]) -> Any:
        own = dict(zip(varied, given, strict=True))
        setup, wimp = jax.tree.unflatten(structure, [own.get(i, x) for i, x in enumerate(leaves)])
        steps = Candidates(setup, wimp).columns(carried(setup, wimp, halo.position))
        weights = jnp.concatenate([halo.background, halo.weight])
        return objective(setup.background, setup.background.columns.join(steps), weights)

    given = [leaves[i] for i in varied]
    # For one number, the forward mode has far less to compile.
    return (jax.jacfwd if sum(x.size for x in given) == 1 else jax.grad)(value)(given)
