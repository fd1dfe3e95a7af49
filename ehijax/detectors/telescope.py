"""A neutrino telescope: a detector whose target is the Sun, and whose only datum is a limit."""

import dataclasses
from typing import Any, ClassVar, NoReturn

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import is_traced
from ehijax.detectors.model import Detector, Element
from ehijax.errors import InputError
from ehijax.physics import sun
from ehijax.physics.nuclei import Nuclei

#: No telescope can see so few annihilations in a second. Such a number is another quantity.
_FEWEST = 1e8
#: A mass this close to an end of the table is on it.
_ROUNDING = 1e-9
_OWN = "name", "annihilation_limit", "citation", "caveats", "notes"


def _refuse(telescope: "Telescope") -> NoReturn:
    raise InputError(
        f"{telescope.name} is a neutrino telescope, which has a limit but no recoils, data or toys;"
        " use it in against, cross_section_limit or predict_events, or see capture_rate. The"
        " command takes it in --against, predict, and limit --standard-halo"
    )


class Telescope(Detector):
    """A limit on the WIMPs that annihilate in the Sun, which in equilibrium is half their capture.

    Attributes:
        annihilation_limit: [1/s]; one number, or pairs of a mass [GeV] and its limit. Between the
            masses it is a power law, and outside them there is none.

    >>> print(f"{ehi.load_detector('icecube-2016-ww').limit_at(1000.0):.3g}")
    1.14e+20
    """

    annihilation_limit: Float[Values, "*points"] = dataclasses.field(kw_only=True)
    elements: tuple[Element, ...] = dataclasses.field(default=(), init=False)

    # Whatever has no meaning for a telescope needs one of these, and so is refused here.
    exposure: ClassVar[Any] = property(_refuse)  # type: ignore[misc]
    window: ClassVar[Any] = property(_refuse)  # type: ignore[misc]
    resolution: ClassVar[Any] = property(_refuse)  # type: ignore[misc]

    def __post_init__(self, original: Detector | None) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (
                field.name not in _OWN
                and value is not field.default
                and np.any(value != field.default)
            ):
                _refuse(self)
        self._set(annihilation_limit=_checked(self.annihilation_limit))
        self._set_texts()

    @property
    def nuclei(self) -> tuple[Nuclei, ...]:
        return (sun.solar_nuclei(),)

    def limit_at(self, mass: Scalar) -> Scalar:
        """The most annihilations in a second for this `mass`; inf if there is no limit."""
        return limit_at(self.annihilation_limit, mass)

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OWN}


def limit_at(table: Float[Values, "*points"], mass: Scalar) -> Scalar:
    """`Telescope.limit_at` for its `annihilation_limit` alone, as a program has it."""
    table, mass = to_host((table, mass))
    xp, limit = namespace(table, mass), table
    if table.ndim:
        masses, limits = xp.log(table.T)
        is_inside = abs(xp.clip(xp.log(mass), masses[0], masses[-1]) - xp.log(mass)) < _ROUNDING
        limit = xp.where(is_inside, xp.exp(xp.interp(xp.log(mass), masses, limits)), np.inf)
    return xp.where(mass < sun.EVAPORATION, np.inf, limit)[()]


def _checked(given: Any) -> Float[Values, "*points"]:
    table = checks.numbers("annihilation_limit", given, "positive")
    if table.ndim and (table.ndim != 2 or table.shape[1] != 2 or not len(table)):
        raise InputError("annihilation_limit must be one number, or pairs of [mass, limit]")
    if is_traced(table):
        return table
    if (least := (table[:, 1] if table.ndim else table).min()) < _FEWEST:
        raise InputError(
            f"an annihilation_limit of {least:g} is no rate in the Sun; give annihilations per"
            " second, such as 1e20, and no cross section or flux. In a pair it follows the mass"
        )
    if table.ndim and len(np.unique(table[:, 0])) < len(table):
        raise InputError("annihilation_limit has a mass twice; keep one limit for each")
    return table[np.argsort(table[:, 0])] if table.ndim else table
