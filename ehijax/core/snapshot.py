"""A function together with the values that it reads, as they are at one moment.

JAX traces a function once, and bakes in whatever it reads from its closure, its globals or its
defaults. A snapshot can stand for the function in the key of a compiled program: two are equal
when the code and all those values are. `jax.closure_convert` does not serve, as it lifts tracers
alone, and must trace the function at shapes that are known only inside that program.

`pickle` does the walking, since it knows containers, arrays, objects and cycles. Its bytes never
leave the process. What belongs to an installed library is not copied, and counts by identity.
"""

import contextlib
import dataclasses
import dis
import functools
import io
import os
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from ehijax.core.pytree import Pytree

_DATA = (
    *(types.NoneType, int, float, complex, str, bytes, bytearray, range, slice),
    *(tuple, list, dict, set, frozenset, np.ndarray, np.generic, np.dtype),
    *(functools.partial, types.MethodType, types.SimpleNamespace, Pytree),
)
_JITTED = type(jax.jit(abs))


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A callable and all that it reads, less any tracers.

    Attributes:
        record: the pickled values.
        identities: what tells the `shared` objects from others.
        shared: the objects that were not copied.
        original: the callable itself, whose values may have changed since.
    """

    record: bytes = dataclasses.field(repr=False)
    identities: tuple[Hashable, ...] = dataclasses.field(repr=False)
    shared: tuple[Any, ...] = dataclasses.field(repr=False, compare=False)
    original: Callable[..., Any] = dataclasses.field(compare=False)

    @classmethod
    def take(cls, function: Callable[..., Any]) -> tuple["Snapshot", tuple[Array, ...]]:
        """The snapshot of `function`, and the tracers that it reads."""
        stream = io.BytesIO()
        recorder = _Recorder(stream)
        recorder.dump(function)
        shared = tuple(recorder.shared)
        snapshot = cls(stream.getvalue(), tuple(map(_identity, shared)), shared, function)
        return snapshot, tuple(recorder.traced)

    def restore(self, traced: Sequence[Array]) -> Callable[..., Any]:
        """A copy of the callable as it was, which reads `traced` in place of its tracers."""
        return _Restorer(self.record, {"shared": self.shared, "traced": traced}).load()


@dataclasses.dataclass(frozen=True)
class _Uncopied:
    """Marks a value that would be copied otherwise."""

    value: Any


class _Restorer(pickle.Unpickler):
    def __init__(self, record: bytes, lists: dict[str, Sequence[Any]]) -> None:
        super().__init__(io.BytesIO(record))
        self.lists = lists

    def persistent_load(self, place: tuple[str, int]) -> Any:
        return self.lists[place[0]][place[1]]


class _Recorder(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.shared: list[Any] = []
        self.traced: list[Array] = []

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        if isinstance(value, jax.core.Tracer):
            self.traced.append(value)
            return "traced", len(self.traced) - 1
        if _is_copied(value):
            return None
        self.shared.append(value.value if isinstance(value, _Uncopied) else value)
        return "shared", len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        """Copy code by its contents, where `pickle` would keep only its name.

        Each is made blank and filled in afterwards, as it may refer to itself.
        """
        if isinstance(value, types.FunctionType):
            blank = value.__code__, _Uncopied(value.__globals__)
            return _blank_function, blank, _read_by(value), None, None, _fill_function
        if isinstance(value, types.MethodType):
            return types.MethodType, (value.__func__, value.__self__)
        if isinstance(value, _JITTED):  # its own compiled programs are as stale as any
            return functools.partial, (value.__wrapped__,)  # type: ignore[attr-defined]
        if isinstance(value, types.ModuleType):
            return types.ModuleType, (value.__name__,), _members([value]), None, None, _fill
        if isinstance(value, type):
            subclass = value.__name__, (_Uncopied(value),), {"__slots__": ()}
            own = filter(_is_users, reversed(value.__mro__))
            return type, subclass, _members(own), None, None, _fill
        return NotImplemented


def _is_copied(value: Any) -> bool:
    if isinstance(value, types.FunctionType):
        return _is_users(value) or "<locals>" in value.__code__.co_qualname  # such as a wrapper
    if isinstance(value, type):  # a subclass of an enum or of a pytree would be another thing
        return _is_users(value) and type(value) is type and not issubclass(value, Pytree)
    if isinstance(value, types.ModuleType | _JITTED):
        return _is_users(value)
    if isinstance(value, _DATA):
        return True
    if _is_users(type(value)):
        with contextlib.suppress(TypeError, pickle.PicklingError):
            return not isinstance(value.__reduce_ex__(4), str)
    return False


def _is_users(code: Any) -> bool:
    """Whether a module, class or function is from outside Python, its libraries and ehijax."""
    if isinstance(code, types.FunctionType):  # a wrapper takes on the __module__ of what it wraps
        name = code.__globals__.get("__name__", "")
    else:
        name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    if name in sys.builtin_module_names:
        return False
    module = code if isinstance(code, types.ModuleType) else sys.modules.get(name)
    if (file := getattr(module, "__file__", None)) is None:  # a notebook, or a compiled extension
        package = sys.modules.get(str(name).partition(".")[0])
        file = getattr(package, "__file__", None) or ""
    return not file.startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    packages = (Path(file).parents[1] for file in (__file__, jax.__file__, np.__file__))
    return tuple(f"{folder}{os.sep}" for folder in (*folders, *packages))


def _identity(value: Any) -> Hashable:
    if isinstance(value, types.CodeType):
        return value
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, np.number):
        return value.dtype, value.shape, np.asarray(value).tobytes()
    return id(value)  # it stays unique, as the snapshot keeps the value alive


def _members(owners: Iterable[Any]) -> dict[str, Any]:
    members = {name: value for owner in owners for name, value in vars(owner).items()}
    return {name: x for name, x in members.items() if name[:2] != "__" or name == "__call__"}


def _fill(owner: Any, members: dict[str, Any]) -> None:
    for name, value in members.items():
        setattr(owner, name, value)


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """The globals that `code` loads. `co_names` would also count the `mass` of `wimp.mass`."""
    loads = (x for x in dis.get_instructions(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    nested = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return tuple(sorted({x.argval for x in loads}.union(*map(_global_names, nested))))


def _read_by(function: types.FunctionType) -> tuple[dict[Any, Any], ...]:
    """The function's globals, closure and attributes."""
    code, namespace, cells = function.__code__, function.__globals__, {}
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            is_for_super = code.co_freevars[index] == "__class__"
            cells[index] = _Uncopied(cell.cell_contents) if is_for_super else cell.cell_contents
    defaults = {"__defaults__": function.__defaults__, "__kwdefaults__": function.__kwdefaults__}
    names = _global_names(code) if _is_users(function) else ()
    used = {name: namespace[name] for name in names if name in namespace}
    return used, cells, vars(function) | defaults


def _blank_function(code: types.CodeType, namespace: dict[str, Any]) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, dict(namespace), closure=cells)


def _fill_function(function: Any, read: tuple[dict[Any, Any], ...]) -> None:
    used, cells, attributes = read
    function.__globals__.update(used)
    for index, value in cells.items():
        function.__closure__[index].cell_contents = value
    _fill(function, attributes)
