"""What all results share: a name, a printed table with its notes, and a figure."""

import dataclasses
import importlib
import itertools
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

from ehijax import inference
from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, is_traced, static
from ehijax.detectors.model import Detector
from ehijax.inference.charts import Chart
from ehijax.inference.describe import detector_notes, likelihood_notes
from ehijax.inference.fields import column, derived, option, stored
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import extremes
from ehijax.response.halo import USUAL_V_MAX
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.refinement import TABLE_CERTIFIED

#: For some of a result's axes, the length or else a name for each entry.
AxisSizes: TypeAlias = Mapping[str, int | Sequence[str]]

Kind = TypeVar("Kind", bound="Result")

_KINDS: dict[str, type["Result"]] = {}


class Search(NamedTuple):
    """How optax was run, for the record."""

    optimizer: str  #: "default", or "user" for one whose code no file can hold
    starts: int
    iterations: int

    @classmethod
    def of(cls, optimizer: Any, starts: int, iterations: int) -> "Search":
        """The record of a run with `optimizer`, which is None for the default."""
        return cls("default" if optimizer is None else "user", starts, iterations)


@dataclass_transform(
    frozen_default=True, field_specifiers=(stored, column, option, static, dataclasses.field)
)
class Result(Pytree):
    """A result, which prints as a short table, can be saved and loaded, and has a figure.

    A kind of result is one subclass, `class Band(Result, kind="band")`, whose fields are declared
    as `ehijax.inference.fields` describes. It defines `_table`, and for its figure either defines
    `_charts` or names a function of `ehijax.plot` by `plot="band"`. It may define `_caveats`,
    `_axes` and `_restored`. Other modules use these through the functions below.
    """

    _kind: ClassVar[str] = ""
    _plot: ClassVar[str] = ""
    #: The keys that its file lacked, being older than they are.
    _lacking: tuple[str, ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"static": True, "unwritten": True}
    )

    def __init_subclass__(cls, kind: str = "", plot: str = "") -> None:
        super().__init_subclass__()
        if plot:
            cls._plot = plot
        if kind:
            taken = _KINDS.get(kind, cls)  # a notebook may define the same class again
            if (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
                raise TypeError(f"the kind {kind!r} is {taken.__name__}'s; choose another name")
            cls._kind, _KINDS[kind] = kind, cls

    def summary(self) -> Summary:
        """The result as a title, a table and notes."""
        table = self._table()
        shared = _all_caveats(self), _input_notes(self), _uncertified(self), _age_notes(self)
        notes = itertools.chain(table.notes, *shared)
        stated = next((wimp.interaction.conventions() for wimp in parts(self, Wimp)), None)
        return table._replace(notes=tuple(dict.fromkeys(notes)), conventions=stated)

    def _table(self) -> Summary:
        """The title, the table and its own notes. `summary` adds those that any result has."""
        raise NotImplementedError

    def _caveats(self) -> tuple[str, ...]:
        """Notes that any result which contains this one must repeat."""
        return ()

    def _varied(self) -> Mapping[str, Values]:
        """The values of each parameter of its WIMP that it runs over. The notes cover them all."""
        return {name: x for inner in _nested(self).values() for name, x in inner._varied().items()}

    def _charts(self) -> Sequence[Chart]:
        """The panels of its figure."""
        return ()

    def _axes(self) -> AxisSizes:
        """The axes that the inputs fix, to check a file by, or whose entries head columns."""
        return {}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        """The result from a file's `fields`. If they make no sense, a `ValueError` says why."""
        return cls(**fields)

    def __repr__(self) -> str:
        return self.summary().text() if is_single(self) else f"{type(self).__name__}(batched)"

    def _repr_html_(self) -> str | None:
        return self.summary().html() if is_single(self) else None


class Certified(Result):
    """A result with a `gap`, an upper bound on its error in −2 ln L on the table.

    If it has a `table_error`, that is an estimate of what a finer table would change.
    """

    @property
    @derived()
    def certified(self) -> Any:
        """Whether every `gap` is at most 1e-4, and every `table_error` at most 1e-3.

        Where ΔL is above 10, the table's error may be 1e-4 of it.
        """
        within = (to_host(vars(self)["gap"]) <= CERTIFIED, table_share(self) <= 1)
        xp = namespace(within)
        found = xp.all(xp.asarray(within[0])) & xp.all(xp.asarray(within[1]))
        return found if is_traced(found) else bool(found)

    def _height(self) -> Any:
        """The ΔL of each point, where that can be large."""
        return 0.0


def table_allowance(delta_l: Any) -> Any:
    """The table's error that is allowed at a point with this ΔL."""
    return TABLE_CERTIFIED * namespace(delta_l).maximum(delta_l / 10, 1.0)


def table_share(result: Certified) -> Any:
    """The table's error in `result`, in units of what is allowed."""
    if (error := vars(result := to_host(result)).get("table_error")) is None:
        return 0.0
    with np.errstate(invalid="ignore"):  # there is no error where no halo is possible
        return namespace(result).where(error == 0, 0.0, error / table_allowance(result._height()))


def kinds() -> Mapping[str, type[Result]]:
    """Every kind of result by its name in files, whether or not its module was imported before."""
    for module in pkgutil.iter_modules(inference.__path__, f"{inference.__name__}."):
        importlib.import_module(module.name)
    return _KINDS


def kind_of(result: object) -> str:
    """The name of its kind in files, or "" if it is no result."""
    return result._kind if isinstance(result, Result) else ""


def plot_of(result: Result) -> str:
    """The function of `ehijax.plot` that draws it, or "" if it describes its own charts."""
    return result._plot


def charts_of(result: Result) -> Sequence[Chart]:
    """The panels of its figure, after that of any plot that it names."""
    return result._charts()


def axes_of(result: Result) -> AxisSizes:
    """The axes whose length its inputs fix, or whose entries have names."""
    return result._axes()


def lacking(result: Result) -> tuple[str, ...]:
    """The keys that were not in the file from which it was loaded."""
    return result._lacking


def restore(kind: type[Kind], fields: Mapping[str, Any], lacks: Sequence[str]) -> Kind:
    """A result from the `fields` of a file that `lacks` some newer keys."""
    return kind._restored(**fields, _lacking=tuple(lacks))


def is_single(result: Result) -> bool:
    """Whether this is one concrete result: not traced, and not stacked by `vmap`."""
    stacked = any(np.ndim(wimp.mass) for wimp in parts(result, Wimp))
    return not (stacked or is_traced(result))


def parts(result: Result, kind: type) -> list[Any]:
    """Everything of this `kind` in `result`, in its inputs and in the results nested in it."""
    found = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in found if isinstance(node, kind)]


def _nested(result: Result) -> dict[str, Result]:
    return {name: value for name, value in vars(result).items() if isinstance(value, Result)}


def _all_caveats(result: Result) -> Iterator[str]:
    yield from result._caveats()
    for inner in _nested(result).values():
        yield from _all_caveats(inner)


def _input_notes(result: Result) -> Iterator[str]:
    for likelihood in parts(result, Likelihood):
        yield from likelihood_notes(likelihood)
    v_max = max((float(x.v_max) for x in parts(result, Likelihood)), default=USUAL_V_MAX)
    detectors = {id(detector): detector for detector in parts(result, Detector)}.values()
    for wimp in parts(result, Wimp)[:1]:
        for detector, each in itertools.product(detectors, extremes(wimp, result._varied())):
            yield from detector_notes(detector, each, v_max)


def _uncertified(result: Result) -> Iterator[str]:
    """A note if `result` is not certified, or else on each result in it that is not."""
    if isinstance(result, Certified) and not result.certified:
        gap, error = (np.asarray(vars(result).get(key)) for key in ("gap", "table_error"))
        claims = (
            (~(gap <= CERTIFIED), "-2 ln L may be up to {:.2g} above its minimum", gap),
            (
                ~np.less_equal(table_share(result), 1),
                "more nodes may change -2 ln L by {:.2g}",
                error,
            ),
        )
        for failed, claim, size in claims:
            if failed.any():
                share = f" at {failed.sum()} of {failed.size} points" if failed.ndim else ""
                yield f"Not certified{share}: {claim.format(size[failed].max())}."
    else:
        for inner in _nested(result).values():
            yield from _uncertified(inner)


def _age_notes(result: Result) -> Iterator[str]:
    def paths(outer: Result) -> Iterator[str]:
        yield from outer._lacking
        for name, inner in _nested(outer).items():
            yield from (f"{name}.{path}" for path in paths(inner))

    if missing := ", ".join(paths(result)):
        yield f"Its file, from an older ehijax, lacks {missing}; run the analysis again to get all."
