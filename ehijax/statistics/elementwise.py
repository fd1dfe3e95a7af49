"""Calling an elementwise program on arrays of any shape, without compiling it for each."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.host import tracing
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import Program

_BLOCK = Batch.of(32)


def elementwise(function: Program[..., Any], *arrays: ValuesLike) -> Values:
    """`function(None, arrays)`, with the `arrays` broadcast against each other."""
    if tracing():
        return function(None, jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in arrays)))
    alike = np.broadcast_arrays(*(np.asarray(x, float) for x in arrays))
    return run_blocks(function, None, [x.ravel() for x in alike], _BLOCK).reshape(alike[0].shape)
