"""What all results share: a name, a printed table with its notes, and a figure."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    NamedTuple,
    Self,
    TypeVar,
    dataclass_transform,
)

import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.pytree import is_traced, static, to_numpy
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood, has_time
from ehijax.physics.constants import USUAL_DENSITY
from ehijax.physics.halo_family import Family, HaloFamily
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import extremes
from ehijax.profile.limit_methods import limit_method
from ehijax.response.sampling import USUAL_V_MAX
from ehijax.results import references as papers
from ehijax.results.charts import Chart
from ehijax.results.columns import data_frame
from ehijax.results.describe import conventions_of, detector_notes, likelihood_notes, timeless_note
from ehijax.results.fields import column, errors, option, stored
from ehijax.results.keys import Keyed, lacking, lacking_field, parts
from ehijax.results.solar import solar_notes
from ehijax.results.summary import Summary

if TYPE_CHECKING:
    import pandas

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
    frozen_default=True,
    field_specifiers=(stored, column, errors, option, static, dataclasses.field),
)
class Result(Keyed):
    """A result, which prints as a short table, can be saved and loaded, and has a figure.

    A kind of result is one subclass, `class Band(Result, kind="band")`, whose fields are declared
    as `ehijax.results.fields` describes. It defines `_table`, and for its figure `_charts`.
    It may define `_caveats`, `_papers`, `_axes`, `_units` and `_restored`. Other modules use these
    through the functions below.
    """

    _kind: ClassVar[str] = ""

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            taken = _KINDS.get(kind, cls)  # a notebook may define the same class again
            if (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
                raise TypeError(f"the kind {kind!r} is {taken.__name__}'s; choose another name")
            cls._kind, _KINDS[kind] = kind, cls

    def summary(self) -> Summary:
        """The result as a title, a table and all notes. `summary().text(notes=True)` prints all."""
        table = self._table()
        shared = _all_caveats(self), _input_notes(self), _uncertified(self), _age_notes(self)
        notes = itertools.chain(table.notes, *shared)
        wimps = _wimps(self)
        stated = conventions_of(wimps, parts(self, Detector)) if wimps else None
        return table._replace(notes=tuple(dict.fromkeys(notes)), conventions=stated)

    def to_pandas(self) -> "pandas.DataFrame":
        """The table of its CSV file, with a unit in each header. `attrs` has the title and notes.

        >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
        >>> list(ehi.best_fit(lik).to_pandas())
        ['v [km/s]', 'eta [1/day]', 'signal_events', 'boundary']
        """
        if not is_single(self):
            raise InputError("a traced or batched result has no table; take each one, outside jit")
        frame, summary = data_frame(result := to_numpy(self)), result.summary()
        frame.attrs = {"title": summary.title, "notes": list(map(str, summary.notes))}
        return frame

    @property
    def references(self) -> dict[str, str]:
        """The papers on which it rests, by their arXiv number or DOI, each with what it gave.

        >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
        >>> ehi.best_fit(lik).references["arXiv:1304.4279"]
        'CDMS-II-Si'
        """
        return papers.collected(itertools.chain(_own_papers(self), _input_papers(self)))

    def _table(self) -> Summary:
        """The title, the table and its own notes. `summary` adds those that any result has."""
        raise NotImplementedError

    def _caveats(self) -> tuple[str, ...]:
        """Notes that any result which contains this one must repeat."""
        return ()

    def _shortfalls(self) -> tuple[str, ...]:
        """Notes on whatever of its own is not certified."""
        return ()

    def _has_table(self) -> bool:
        """Whether its answers come from a table of candidates, and not from a given halo."""
        return True

    def _highest_speed(self) -> float:
        """That of any of its halos [km/s]."""
        return max((float(x.v_max) for x in parts(self, Likelihood)), default=USUAL_V_MAX)

    def _varied(self) -> Mapping[str, Values]:
        """The values of each parameter of its WIMP that it runs over. The notes cover them all."""
        return {name: x for inner in _nested(self).values() for name, x in inner._varied().items()}

    def _charts(self) -> Iterable[Chart]:
        """The panels of its figure."""
        return ()

    def _papers(self) -> Iterable[papers.Use]:
        """Those of its own method. `references` adds those of its inputs."""
        return ()

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        """The result from a file's `fields`. If they make no sense, a `ValueError` says why."""
        return cls(**fields)

    def __repr__(self) -> str:
        return self.summary().text() if is_single(self) else f"{type(self).__name__}(batched)"

    def _repr_html_(self) -> str | None:
        return self.summary().html() if is_single(self) else None


def kinds() -> Mapping[str, type[Result]]:
    """Every kind of result that has been defined, by its name in files."""
    return _KINDS


def kind_of(result: object) -> str:
    """The name of its kind in files, or "" if it is no result."""
    return result._kind if isinstance(result, Result) else ""


def charts_of(result: Result) -> Iterable[Chart]:
    """The panels of its figure."""
    return result._charts()


def has_table(result: Result) -> bool:
    """Whether it is over any halo of a basis, and not for a given one."""
    return result._has_table()


def restore(kind: type[Kind], fields: Mapping[str, Any], lacks: Sequence[str]) -> Kind:
    """A result from the `fields` of a file that `lacks` some newer keys."""
    return kind._restored(**fields, **lacking_field(lacks))


def is_single(result: Result) -> bool:
    """Whether this is one concrete result: not traced, and not stacked by `vmap`."""
    stacked = any(np.ndim(wimp.mass) for wimp in parts(result, Wimp))
    return not (stacked or is_traced(result))


def nested(result: Result) -> Iterable[Result]:
    """The results that it holds."""
    return _nested(result).values()


def _nested(result: Result) -> dict[str, Result]:
    return {name: value for name, value in vars(result).items() if isinstance(value, Result)}


def _all_caveats(result: Result) -> Iterator[str]:
    yield from result._caveats()
    for inner in _nested(result).values():
        yield from _all_caveats(inner)


def _input_notes(result: Result) -> Iterator[str]:
    for likelihood in parts(result, Likelihood):
        yield from likelihood.basis.notes() if result._has_table() else ()
        yield from likelihood_notes(likelihood)
    if not _has_time(result):
        yield from timeless_note(parts(result, Detector))
    v_max = result._highest_speed()
    detectors = {id(detector): detector for detector in parts(result, Detector)}.values()
    joined = {
        d.name for x in parts(result, Likelihood) if len(x.detectors) > 1 for d in x.detectors
    }
    yield from (x for d in detectors if d.name not in joined for x in d.notes_if_alone)
    for detector, wimp in itertools.product(detectors, _wimps(result)):
        yield from detector_notes(detector, wimp, v_max)
    for wimp in parts(result, Wimp)[:1]:
        top = v_max if result._has_table() else None
        rho = min((x.least_density for x in parts(result, Family)), default=USUAL_DENSITY)
        yield from solar_notes(list(detectors), wimp, result._varied(), top, _has_time(result), rho)


def _own_papers(result: Result) -> Iterator[papers.Use]:
    yield papers.METHOD
    yield from result._papers()
    nulls, method = vars(result).get("against") or (), vars(result).get("method")
    yield from papers.of_limits(limit_method(x, method) for x in nulls)
    for inner in nested(result):
        yield from _own_papers(inner)


def _input_papers(result: Result) -> Iterator[papers.Use]:
    detectors, likelihoods = parts(result, Detector), parts(result, Likelihood)
    for detector in detectors:
        yield from papers.of_detector(detector)
    for wimp in _wimps(result):
        targets = [x for detector in detectors for x in detector.nuclei]
        yield from papers.of_interaction(wimp.interaction, targets)
    for family in parts(result, HaloFamily):
        yield from papers.of_family(family)
    is_isotropic = result._has_table() and any(x.basis.modulates for x in likelihoods)
    if is_isotropic or _names_shells(result):
        yield papers.SHELLS
    if any(x.moves for x in parts(result, Halo | Family)):
        yield papers.ORBIT


def _has_time(result: Result) -> bool:
    """Whether the halos behind it change through the year."""
    is_fitted = result._has_table() and any(map(has_time, parts(result, Likelihood)))
    is_given = any(x.moves for x in parts(result, Halo | Family))
    return is_fitted or is_given or _names_shells(result)


def _names_shells(result: Result) -> bool:
    """Whether it is a limit on shells. Limits name their basis in a word."""
    return getattr(result, "basis", None) == "shells"


def _wimps(result: Result) -> list[Wimp]:
    """Its WIMP, or those at the ends of the parameters that it varies."""
    return [x for wimp in parts(result, Wimp)[:1] for x in extremes(wimp, result._varied())]


def _uncertified(result: Result) -> list[str]:
    """Notes on what is not certified in `result`, or else in the results that it holds."""
    inner = (note for each in nested(result) for note in _uncertified(each))
    return list(result._shortfalls() or inner)


def _age_notes(result: Result) -> Iterator[str]:
    def paths(outer: Result) -> Iterator[str]:
        yield from lacking(outer)
        for name, inner in _nested(outer).items():
            yield from (f"{name}.{path}" for path in paths(inner))

    if missing := ", ".join(paths(result)):
        yield f"Its file, from an older ehijax, lacks {missing}; run the analysis again to get all."
