"""Detector format 1: which keys exist, and the type of each. `docs/detector-format.md` explains."""

import datetime
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from ehijax.detectors.data import BIN_KINDS
from ehijax.detectors.model import LIMIT_METHODS, SIGNALS
from ehijax.detectors.shapes import Shape as OwnShape
from ehijax.errors import InputError, unknown
from ehijax.physics.nuclei import species
from ehijax.physics.nuclei.tables import RESPONSES

Model = TypeVar("Model", bound=pydantic.BaseModel)

FORMAT = 1
UNITS = ("keV", "keVnr", "keVee", "PE", "phd", "bin", "electrons")
#: No file of the format nests its keys and lists half as deep.
MAX_DEPTH = 20
_KINDS = (*BIN_KINDS, "curves")


def _one_of(kind: str, options: tuple[str, ...]) -> AfterValidator:
    """Accepts the options in any letter case, and with spaces or underscores for hyphens."""

    def spell(word: str) -> str:
        wanted = word.strip().lower().replace("_", "-").replace(" ", "-")
        for option in options:
            if option.lower() == wanted:
                return option
        raise unknown(kind, word, options)

    return AfterValidator(spell)


def respelt(table: Any, spell: Any) -> Any:
    """`table` with each key in its standard spelling."""
    if not isinstance(table, dict):
        return table
    result = {}
    for key, value in table.items():
        if (standard := spell(str(key).strip())) in result:
            raise InputError(f"{standard!r} is given twice; keep one")
        result[standard] = value
    return result


class _Section(pydantic.BaseModel, strict=True, allow_inf_nan=False, defer_build=True):
    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        table = respelt(table, str.lower)
        for key in table if isinstance(table, dict) else ():
            if key in cls.model_fields:
                continue
            if key in Document.model_fields and not issubclass(cls, TableFile):
                raise InputError(f"{key!r} does not belong here; move it above the first [section]")
            raise unknown("key", key, cls.model_fields)
        return table


class TableFile(_Section):
    """A table in another file, with any choices that the file leaves open.

    `column` and `unit` are those of the values; `x_column` and `x_unit` those of the energies
    against which the values are given.
    """

    file: str
    column: str | int | None = None
    row: str | int | None = None
    unit: str | None = None
    x_column: str | int | None = None
    x_unit: str | None = None
    block: pydantic.PositiveInt | None = None
    where: dict[str, str | int] = {}

    def require_only(self, *options: str) -> None:
        """Refuse any further option, which would be passed over."""
        for key in sorted(self.model_fields_set - {"file", "kind", *options}):
            raise InputError(f"{key} has no meaning for {self.file} here; remove it")


class EventsFile(TableFile):
    """A table of events, and what becomes of those outside the window."""

    outside: Annotated[str, _one_of("choice", ("refuse", "drop"))] = "refuse"


class BinsFile(TableFile):
    """A table with the ends and the value of each bin."""

    kind: Annotated[str, _one_of("kind", _KINDS)]
    error_column: str | int | Annotated[list[str | int], Field(min_length=1)] | None = None
    error_cl: Annotated[float, Field(gt=0, lt=1)] | None = None


def _shape(value: Any) -> str:
    if isinstance(value, str | dict):
        return "<file>"
    return "<list>" if isinstance(value, list) else "<number>"


def _sum_shape(value: Any) -> str:
    is_sum = isinstance(value, list) and value and _shape(value[0]) == "<file>"
    return "<files>" if is_sum else _shape(value)


def _by_shape(wanted: str, shape: Callable[[Any], str] = _shape) -> Discriminator:
    """Picks a union's member by the value's shape, so that one error is reported and not three."""
    return Discriminator(shape, custom_error_type="shape", custom_error_message=wanted)


def _by_run(kind: Any) -> Any:
    """One value of a `kind`, or a table with one for each run."""
    return Annotated[
        Annotated[kind, Tag("<one>")]
        | Annotated[dict[str, kind], Field(min_length=1), Tag("<runs>")],
        Discriminator(lambda value: "<runs>" if isinstance(value, dict) else "<one>"),
    ]


_Amount = pydantic.NonNegativeFloat
_Point = Annotated[list[_Amount], Field(min_length=2, max_length=2)]
_BY_NAME = BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)
_File = Annotated[TableFile, _BY_NAME, Tag("<file>")]
_Points = Annotated[list[_Point], Tag("<list>")]
_Numbers = Annotated[list[_Amount], Tag("<list>")]
NumberOrPoints = Annotated[
    Annotated[_Amount, Tag("<number>")] | _Points,
    _by_shape("Input should be a number without quotes or unit, or a list of pairs"),
]
_NUMBERS_OR_FILE = _by_shape("Input should be a list of numbers or a file name")
_Files = Annotated[list[Annotated[TableFile, _BY_NAME]], Tag("<files>")]
_Column = Annotated[
    _Numbers | _File | _Files,
    _by_shape("Input should be a list of numbers or a file name", _sum_shape),
]
_Events = Annotated[_Numbers | Annotated[EventsFile, _BY_NAME, Tag("<file>")], _NUMBERS_OR_FILE]
_Curve = Annotated[_Points | _File, _by_shape("Input should be [x, y] pairs or a file name")]
_Spectrum = Annotated[
    _Points | _File | _Files, _by_shape("Input should be [x, y] pairs or a file name", _sum_shape)
]
_Efficiency = Annotated[
    Annotated[_Amount, Tag("<number>")] | _Points | _File, Discriminator(_shape)
]
_Terms = Annotated[
    list[_Amount], BeforeValidator(lambda value: value if isinstance(value, list) else [value])
]
_BY_SYMBOL = BeforeValidator(lambda table: respelt(table, lambda key: species(key) or key))
_RESPONSES = {name.lower(): name for name in RESPONSES}
_BY_RESPONSE = BeforeValidator(lambda x: respelt(x, lambda key: _RESPONSES.get(key.lower(), key)))


class Resolution(_Section):
    kind: Annotated[str, _one_of("kind", ("gaussian", "perfect", "photoelectrons"))]
    variance: _Terms = []
    sigma: _Terms = []


class Efficiency(_Section):
    true: _Efficiency | None = None
    observed: _Efficiency | None = None


class QuenchingModel(_Section):
    model: Annotated[str, _one_of("model", ("lindhard",))]
    k: Annotated[float, Field(gt=0, lt=1)] | None = None


def _quenching_shape(value: Any) -> str:
    if isinstance(value, dict) and "file" not in (str(key).lower() for key in value):
        return "<model>"
    return "<model>" if str(value).strip().lower() == "lindhard" else _shape(value)


_Model = Annotated[
    QuenchingModel, BeforeValidator(lambda x: {"model": x} if isinstance(x, str) else x)
]
_Quenching = Annotated[
    Annotated[pydantic.PositiveFloat, Tag("<number>")]
    | _Points
    | _File
    | Annotated[_Model, Tag("<model>")],
    Discriminator(_quenching_shape),
]


class Response(_Section):
    """What may be given for the whole target, and again for each element."""

    quenching: _Quenching | None = None
    mean: _Curve | None = None
    efficiency: Efficiency | None = None


class Bins(_Section):
    kind: Annotated[str, _one_of("kind", _KINDS)]
    edges: list[float] | None = None
    values: _by_run(list[float]) | None = None  # type: ignore[valid-type]
    errors: list[float] | None = None
    events: _File | None = None
    terms: list[Annotated[list[float], Field(min_length=3, max_length=3)]] | None = None


def _bins_shape(table: Any) -> str:
    names_file = isinstance(table, dict) and "file" in (str(key).lower() for key in table)
    return "<file>" if names_file else "<list>"


def _beside_file(table: dict[str, Any]) -> dict[str, Any]:
    """The options of [bins] may stand within its `file`, as those of any other table do."""
    return table | table["file"] if isinstance(table.get("file"), dict) else table


_Bins = Annotated[
    Annotated[Bins, Tag("<list>")]
    | Annotated[BinsFile, BeforeValidator(_beside_file), Tag("<file>")],
    Discriminator(_bins_shape),
]


class Crosses(_Section):
    edges: list[float]


class Nuclide(_Section):
    """Spin data for the simple form factors, shell-model responses, or both."""

    spin: Annotated[float, Field(ge=0, multiple_of=0.5)]
    proton_spin: float | None = None
    neutron_spin: float | None = None
    magnetic_moment: float | None = None
    responses: Annotated[dict[str, dict[str, list[float]]], _BY_RESPONSE] | None = None
    oscillator_length: Annotated[float, Field(ge=0, le=10)] | None = None
    source: str = ""


_Lines = Annotated[
    Annotated[list[list[_Amount]], Tag("<list>")] | _File,
    _by_shape("Input should be lines of numbers or a file name"),
]
_Shell = Annotated[str, _one_of("shell", tuple(n + x for n in "2345" for x in "spd"))]


class ResponseMatrix(_Section):
    matrix: _Lines
    energies: Annotated[list[_Amount], Field(min_length=2)] | None = None
    edges: list[float] | None = None
    total: _Curve | None = None


class S2(_Section):
    mean: pydantic.PositiveFloat
    sigma: pydantic.PositiveFloat


class Charge(_Section):
    model: Annotated[str, _one_of("model", ("quanta", "steps", "table"))]
    energy_ev: Annotated[float, Field(ge=1)] | None = None
    electron_fraction: Annotated[float, Field(ge=0.05, le=1)] | None = None
    extra_quanta: dict[_Shell, pydantic.NonNegativeInt] = {}
    gap_ev: Annotated[float, Field(ge=0.1)] | None = None
    pair_ev: Annotated[float, Field(ge=0.1)] | None = None
    file: _File | None = None
    s2: S2 | None = None
    acceptance: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    patterns: _Lines | None = None


class Shape(_Section):
    values: list[float] = [-3.0, 0.0, 3.0]
    element: Annotated[str, AfterValidator(lambda x: species(x) or x)] | None = None
    uncertainty: pydantic.PositiveFloat | None = None
    profile: bool = True
    shared: str | None = None
    points: int | None = None


class Template(_Section):
    """How a saved detector holds the files of its shapes, with the numbers in one flat list."""

    background: str | None = None
    shapes: list[str]
    values: list[_Amount]


class Recoils(_Section):
    points: list[_Point]
    unit: str


_Recoils = Annotated[
    Annotated[Recoils, Tag("<list>")] | _File,
    Discriminator(
        lambda x: "<list>" if isinstance(x, list | dict) and "file" not in x else "<file>"
    ),
]
_Uncertainty = Annotated[
    Annotated[pydantic.PositiveFloat, Tag("<number>")]
    | Annotated[Literal["free"], BeforeValidator(lambda v: str(v).lower()), Tag("<file>")],
    _by_shape('Input should be a number or "free"'),
]


_Sources = Annotated[
    Annotated[bool, Tag("<switch>")] | Annotated[list[str], Tag("<list>")],
    Discriminator(
        lambda x: "<switch>" if isinstance(x, bool) else "<list>" if isinstance(x, list) else None,
        custom_error_type="neutrinos",
        custom_error_message='Input should be true, or a list of sources such as ["8B", "hep"]',
    ),
]


class Background(_Section):
    total: _Amount | None = None
    at_events: _Column | None = None
    spectrum: _Spectrum | None = None
    per_bin: _Column | None = None
    scale: _Amount = 1.0
    recoils: _Recoils | None = None
    neutrinos: str | None = None
    uncertainty: _by_run(_Uncertainty) | None = None  # type: ignore[valid-type]
    shared: str | None = None


class EnergyScale(_Section):
    uncertainty: pydantic.PositiveFloat
    profile: bool = True
    shared: str | None = None
    reach: pydantic.PositiveFloat = 3.0
    points: int | None = None


_Date = Annotated[
    str, BeforeValidator(lambda x: str(x) if isinstance(x, datetime.date | None) else x)
]
_DATES_OR_FILE = _by_shape("Input should be a list of dates in quotes, or a name")
_Dates = Annotated[Annotated[list[_Date], Tag("<list>")] | _File, _DATES_OR_FILE]
_Live = Annotated[Annotated[list[list[_Date]], Tag("<list>")] | _File, _DATES_OR_FILE]


class Document(Response):
    format: int
    name: Annotated[str, Field(min_length=1)]
    target: Annotated[
        Annotated[str, Tag("<formula>")]
        | Annotated[dict[str, _Amount], _BY_SYMBOL, Tag("<table>")],
        Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<formula>"),
    ]
    exposure_kg_day: _by_run(pydantic.PositiveFloat)  # type: ignore[valid-type]
    unit: Annotated[str, _one_of("unit", UNITS)] | None = None
    window: _Point | None = None
    resolution: Resolution | None = None
    elements: Annotated[dict[str, Response], _BY_SYMBOL] = {}
    nuclides: Annotated[dict[str, Nuclide], _BY_SYMBOL] = {}
    events: _Events | None = None
    dates: _Dates | None = None
    live: _Live | None = None
    count: _Amount | None = None
    bins: _Bins | None = None
    signal: Annotated[str, _one_of("signal", SIGNALS)] | None = None
    response: ResponseMatrix | None = None
    charge: Charge | None = None
    refill_kev: dict[_Shell, _Amount] = {}
    background: Background | None = None
    backgrounds: dict[Annotated[str, Field(min_length=1)], Background] = {}
    neutrinos: _Sources = False
    asimov: bool = False
    shapes: dict[str, Shape] = {}
    templates: list[Template] = []
    download: str | None = None
    energy_scale: EnergyScale | None = None
    crosses: Crosses | None = None
    limit_method: Annotated[str, _one_of("limit method", LIMIT_METHODS)] | None = None
    power_constraint: float = 0.0
    dataset: str | None = None
    citation: str = ""
    caveats: list[str] = []
    notes: list[str] = []
    notes_if_alone: list[str] = []
    needs_shell_model: bool = False
    keeps_helm: bool = False
    verbatim: bool = False

    def own_shapes(self) -> tuple[OwnShape, ...]:
        """The shapes, as a detector holds them."""
        return tuple(OwnShape(name, **dict(x)).checked() for name, x in self.shapes.items())


def validate(document: Mapping[str, Any]) -> Document:
    """`document` checked against the format."""
    if not isinstance(document, Mapping):
        raise InputError(f"a detector is a table of keys, not a {type(document).__name__}")
    require_format(document)
    return checked_as(Document, document)


def require_format(document: Mapping[str, Any]) -> None:
    """Refuse another version. That comes first: a newer file's unknown keys are no misspellings."""
    version = next((value for key, value in document.items() if str(key).lower() == "format"), None)
    if version is None:
        raise InputError(f"the format is not stated; begin with the line format = {FORMAT}")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"format {version} is newer than this ehijax can read; upgrade ehijax")
    if version != FORMAT:
        raise InputError(f"there is no format {version!r}; write format = {FORMAT}")


def checked_as(kind: type[Model], document: Mapping[str, Any]) -> Model:
    """`document` checked against one `kind` of file."""
    try:
        return kind.model_validate(plain(document))
    except pydantic.ValidationError as error:
        raise InputError(_describe(error.errors()[0])) from None


def plain(value: Any, depth: int = 0) -> Any:
    """Arrays, tuples, paths and mappings as the types that TOML has."""
    if depth > MAX_DEPTH:
        raise too_deep()
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "columns"):  # a DataFrame, as of spans
        value = value.astype(str).to_numpy()
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":  # NumPy's or pandas' dates
        value = value.astype(str)
    return value.tolist() if hasattr(value, "tolist") else value


def too_deep() -> InputError:
    """The error for keys or lists within too many others."""
    return InputError(f"keys or lists are nested past the limit of {MAX_DEPTH}; correct them")


def _describe(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in the file's own terms."""
    parts = [part for part in error["loc"] if not str(part).startswith("<")]
    key = "".join(f", entry {p + 1}" if isinstance(p, int) else f".{p}" for p in parts)[1:]
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        return f"{key}: {cause}" if key else str(cause)
    if error["type"] == "missing":
        return f"{key} is missing; add it"
    wanted = {
        "too_short": "be a pair of numbers",
        "too_long": "be a pair of numbers",
        "model_type": "be a [section] of keys",
        "dict_type": "be a [section] of keys",
        "float_type": "be a number without quotes or unit",
    }.get(error["type"], error["msg"].partition(" should ")[2].replace("valid ", ""))
    return f"{key} must {wanted}, not {error['input']!r:.60}"
