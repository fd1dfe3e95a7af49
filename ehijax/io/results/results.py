"""A result together with what its figure shows beside it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Pytree
from ehijax.inference.halo.crosses import Crosses
from ehijax.physics.halos import Halo


class HaloCurve(Pytree):
    """A standard halo's η̃c², or beside modulation crosses its η̃¹c², at the speeds `v`."""

    halo: Halo
    cross_section: Scalar
    v: Float[Values, " speeds"]
    eta: Float[Values, " speeds"]


class Record(NamedTuple):
    """All that a result file holds."""

    result: Any
    crosses: tuple[Crosses, ...] = ()  #: drawn over the result
    curve: HaloCurve | None = None  #: likewise
    command: Mapping[str, Any] | None = None  #: the verb and options that made it
