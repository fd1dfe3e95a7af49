"""One parameter of the WIMP with its values, and a verb's answers along it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.energy_scale import ScaleProfile, worst_profile
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import with_parameters
from ehijax.response.arguments import frozen_for

Point = dict[str, Scalar]
#: The fields of a result for one WIMP, and the profile of its energy scales.
Answer = tuple[dict[str, Any], ScaleProfile | None]


class Varied(NamedTuple):
    """The name and the values of the parameter. Both are empty if none is varied."""

    names: tuple[str, ...] = ()
    axes: tuple[Values, ...] = ()

    @classmethod
    def checked(cls, axes: Mapping[str, ValuesLike] | None, what: str, most: int) -> "Varied":
        """A verb's `axes`, with at `most` so many values. `what` is the verb's result, in words."""
        if axes is None:
            return cls()
        if not isinstance(axes, Mapping) or len(axes) != 1:
            raise InputError(f'{what} varies one parameter, such as {{"delta": [200, 250, 300]}}')
        ((name, given),) = axes.items()
        if len(values := checks.axis(name, given, "any")) > most:
            raise InputError(f"{name} has more than {most:,} values; use fewer")
        return cls((name,), (values,))

    def wimps(self, wimp: Wimp, detectors: Sequence[Detector]) -> list[tuple[Point, Wimp]]:
        """Each point, with its WIMP frozen for the `detectors`. All are checked before any work."""
        points = [{self.names[0]: x} for x in self.axes[0]] if self.names else [{}]
        return [(x, frozen_for(with_parameters(wimp, x), *detectors)) for x in points]

    def answers(
        self, answer: Callable[[Point, Wimp], Answer], wimp: Wimp, detectors: Sequence[Detector]
    ) -> Answer:
        """The `answer` for each WIMP, joined along each field's last axis, or else the largest."""

        def join(*parts: Any) -> Any:
            xp = namespace(parts)
            return xp.concatenate(parts, -1) if np.ndim(parts[0]) else xp.max(xp.asarray(parts))

        fields, scales = zip(*(answer(*x) for x in self.wimps(wimp, detectors)), strict=True)
        return jax.tree.map(join, *fields) if self.names else fields[0], worst_profile(scales)
