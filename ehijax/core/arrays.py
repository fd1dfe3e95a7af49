"""The types of arrays. With jaxtyping, a signature shows the axes: `Float[Values, " speeds"]`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

#: An array on the host or on a device, or a tracer in its place.
Values: TypeAlias = Array | np.ndarray

#: What a user may give for an array: also a number, or a list of numbers.
if TYPE_CHECKING:
    ValuesLike: TypeAlias = ArrayLike | Sequence[float]
else:  # jaxtyping cannot put axes on a list
    ValuesLike = ArrayLike

#: One number, which may be traced.
Scalar: TypeAlias = Float[Array, ""] | float
