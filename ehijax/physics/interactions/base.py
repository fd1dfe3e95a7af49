"""What an interaction is, and what it says of itself."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import secrets
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import Pytree, is_traced, static
from ehijax.errors import InputError
from ehijax.physics.fields import Choice, Couplings, Inner, defaults_of, kinds_of
from ehijax.physics.nuclei import Nuclei, isotopes
from ehijax.runtime.checkpoints import fingerprint
from ehijax.runtime.closures import Closure

if TYPE_CHECKING:
    from ehijax.physics.interactions.wimp import Wimp

#: Values for nuclides, recoil energies and speeds, on axes that broadcast against each other.
Grid: TypeAlias = Float[Values, "*#grid"]

#: The nuclear model that is chosen for each detector: see `ehijax.physics.nuclei.trust`.
AUTO = "auto"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Declaration:
    """How an interaction is named and explained. Its fields declare themselves.

    Attributes:
        name: in result files.
        label: in the titles of plots.
        sigma_ref: what σ_ref stands for, in plain text.
        nuclear_model: its form factor, unless it has a field of that name.
        word: after `--interaction`. One that wraps another interaction has none: the command puts
            it round a contact interaction when one of its parameters is given.
        is_contact: whether it can be wrapped so, as by a mediator.
        switch: for one that wraps any nuclear interaction, the help of the option with its name.
        symbol: of σ_ref on an axis, in TeX.
    """

    name: str
    label: str
    sigma_ref: str = ""
    word: str | None = None
    is_contact: bool = False
    nuclear_model: str = ""
    switch: str = ""
    symbol: str = ""


class Conventions(NamedTuple):
    """What a reader must know to compare a result with another."""

    sigma_ref: str
    nuclear_model: str

    def text(self) -> str:
        """Both in one line."""
        return f"sigma_ref: {self.sigma_ref}. Nuclear model: {self.nuclear_model}."


class Interaction(Pytree):
    """Base class of interactions. A subclass is a frozen dataclass whose fields can be fitted.

    >>> class PowerLaw(ehi.Interaction):
    ...     power: float
    ...
    ...     def __call__(self, recoil, v, nuclei, wimp):
    ...         return ehi.SpinIndependent()(recoil, v, nuclei, wimp) * (recoil / 10) ** self.power
    >>> ehi.Wimp(9.0, interaction=PowerLaw(2.0))
    Wimp(mass=9.0, delta=0.0, interaction=PowerLaw(power=2.0), excited=None)
    """

    declaration: ClassVar[Declaration]
    #: Which recoils a detector must see for it: "nuclear" or "electronic".
    signal: ClassVar[str] = "nuclear"

    def __post_init__(self) -> None:
        self._set(**checked_fields(self))

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        """(dσ/dE_R) / σ_ref [1/keV] at a recoil energy [keV] and a speed [km/s], as in eq. 2.9.

        The arguments broadcast against each other. The value is used only where the kinematics
        allow the recoil, but must be finite everywhere.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def declared(self) -> Declaration:
        """Its declaration. A subclass is another model, so it does not inherit one."""
        name = type(self).__name__
        return vars(type(self)).get("declaration") or Declaration(name=name, label=name)

    def conventions(self) -> Conventions:
        """What σ_ref stands for, and the nuclear model. A result states which one "auto" chose.

        >>> ehi.SpinIndependent().conventions().text()
        'sigma_ref: the WIMP-proton cross section. Nuclear model: auto.'
        """
        declared = self.declared()
        own = f"as {declared.name} defines it"
        chosen = getattr(self, "nuclear_model", "") if declared.sigma_ref else ""
        return Conventions(declared.sigma_ref or own, chosen or declared.nuclear_model or own)

    def symbol(self) -> str:
        """σ_ref in TeX, as an axis names it."""
        return self.declared().symbol or r"\sigma_\mathrm{ref}"

    def with_parts(self) -> list["Interaction"]:
        """This interaction and all inside it."""
        return [self, *(x for part in self._parts() for x in part.with_parts())]

    def model_for(self, nuclei: Nuclei) -> str:
        """The nuclear model that it takes for the `nuclei` of one detector."""
        if (stated := self.conventions().nuclear_model) != AUTO:
            return stated
        return " and ".join(part.model_for(nuclei) for part in self._parts())

    def require_data(self, nuclei: Nuclei) -> None:
        """Refuse an element that lacks the nuclear data which these very couplings need.

        This is asked before any rate is compiled, since a program cannot look at its couplings. By
        default the interactions inside this one are asked.
        """
        for part in self._parts():
            part.require_data(nuclei)

    def lacking_data(self, nuclei: Nuclei) -> set[str]:
        """The isotopes that are not refused, but lack data which these couplings need."""
        return set().union(*(part.lacking_data(nuclei) for part in self._parts()))

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        """What a result should say of this model, for one element.

        `recoils` [keV] are the ends of those that the WIMP can give and the detector counts. They
        are equal if there are none. By default the notes are those of the interactions inside.
        """
        notes = (note for part in self._parts() for note in part.model_notes(nuclei, recoils))
        return tuple(dict.fromkeys(notes))

    def settings(self) -> dict[str, Any]:
        """Its fields, with the couplings that are not 0 under their own names.

        A field that is None is left out: it is unused, or a map varies it. So is a choice that is
        at its default, and a simple form factor.
        """
        found: dict[str, Any] = {}
        kinds = kinds_of(self)
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), kinds.get(field.name)
            if isinstance(kind, Couplings):
                found |= {kind.names()[key]: x for key, x in _non_zero(value).items()}
            elif not _is_usual(kind, value) and not _is_simple(kind, value):
                found[field.name] = value
        return {name: value for name, value in found.items() if value is not None}

    def description(self) -> str:
        """The interaction in a few words, such as "SpinIndependent(fn_fp=1)"."""
        return called(type(self).__name__, self.settings())

    def _parts(self) -> Iterator[Interaction]:
        def is_part(node: Any) -> bool:
            return node is not self and isinstance(node, Interaction)

        return filter(is_part, jax.tree.leaves(self, is_leaf=is_part))

    def _shown(self) -> dict[str, Any]:
        """All fields but the usual choices. A declared interaction prints as its shortest call."""
        shown, kinds = super()._shown(), kinds_of(self)
        shown = {name: x for name, x in shown.items() if not _is_usual(kinds.get(name), x)}
        if "declaration" not in vars(type(self)):
            return shown
        defaults = defaults_of(self)
        for name in list(shown):
            if isinstance(kinds.get(name), Couplings):
                shown[name] = _non_zero(shown[name])
            elif name in kinds and name in defaults and _equals(shown[name], defaults[name]):
                del shown[name]
        return shown


class Function(Interaction):
    """A plain function as an interaction.

    Attributes:
        version: a user's own `jax.jit` keys on the function's identity, which stays the same when
            the values that it reads change. So it is given a digest of those too, taken when JAX
            first sees the function. Until then this is None.
    """

    function: Any = static()
    version: Hashable = static(default=None)

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        return self.function(recoil, v, nuclei, wimp)

    def declared(self) -> Declaration:
        """The function's name."""
        name = _name_of(self.function)
        return Declaration(name=name, label=name)

    def settings(self) -> dict[str, Any]:
        """Nothing: a function has no fields."""
        return {}

    def description(self) -> str:
        """The function's name."""
        return self.declared().name

    def __repr__(self) -> str:
        return self.description()

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [], (
            self.function,
            self._present_version() if self.version is None else self.version,
        )

    def _present_version(self) -> Hashable:
        """Its trace for xenon shows most changes, and its pickle those for other elements."""
        import cloudpickle  # only a plain function needs it

        xenon, parts = _xenon(), []
        with contextlib.suppress(Exception):  # it may need another element, or more of the WIMP
            grid = xenon.mass, xenon.mass, xenon, _Particle(1.0, 0.0)
            if is_traced(now := Closure.of("", self.function, *grid)):
                return secrets.token_hex()
            parts.append(fingerprint(now))
        with contextlib.suppress(Exception):
            parts.append(hashlib.sha256(cloudpickle.dumps(self.function)).hexdigest())
        return tuple(parts)


class _Particle(NamedTuple):
    mass: float
    delta: float


@functools.cache
def _xenon() -> Nuclei:
    """It has every kind of nuclear data."""
    return isotopes("Xe", 1.0, {})


def checked_fields(owner: Pytree) -> dict[str, Any]:
    """The declared fields of `owner`, each refused unless it is of its kind."""
    return {
        name: (_as_interaction if isinstance(kind, Inner) else kind.checked)(
            name, getattr(owner, name)
        )
        for name, kind in kinds_of(owner).items()
    }


def called(name: str, fields: dict[str, Any]) -> str:
    """`name` with its `fields` as in a call, with numbers rounded."""
    inside = ", ".join(f"{key}={_words(x)}" for key, x in fields.items() if x is not None)
    return f"{name}({inside})" if inside else name


def _as_interaction(name: str, given: Any) -> Interaction:
    if isinstance(given, type) or not callable(given):
        raise InputError(
            f"{name} must be an instance such as SpinIndependent(), or a function of"
            f" (recoil, v, nuclei, wimp), not {given!r}"
        )
    return given if isinstance(given, Interaction) else Function(given)


def _words(value: Any) -> str:
    if isinstance(value, Interaction):
        return value.description()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = (field.name for field in dataclasses.fields(value))
        return called(type(value).__name__, {name: getattr(value, name) for name in names})
    if isinstance(value, dict):
        items = (f"{key}: {_words(x)}" for key, x in value.items() if x is not None)
        return "{" + ", ".join(items) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join("*" if x is None else _words(x) for x in value) + ")"
    if callable(value):
        return _name_of(value)
    is_float = not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"
    return f"{value:.4g}" if is_float else " ".join(str(value).split())


def _name_of(function: Any) -> str:
    inside = getattr(function, "func", function)  # a partial has no name of its own
    return getattr(inside, "__name__", type(inside).__name__)


def _equals(value: Any, usual: Any) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == usual)


def _is_usual(kind: Any, value: Any) -> bool:
    return isinstance(kind, Choice) and value == kind.among[0]


def _is_simple(kind: Any, value: Any) -> bool:
    return isinstance(kind, Choice) and kind.among[0] == AUTO and value == kind.unsaid


def _non_zero(couplings: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in couplings.items() if not _equals(value, 0)}
