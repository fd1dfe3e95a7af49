"""Compiling the programs of one piece of work side by side.

Work finds out which programs it needs only as it runs, so each would be compiled in turn, on one
core. A rehearsal runs ahead with zeros for results, and starts every compile that it meets.
"""

import contextlib
import dataclasses
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

#: Work that has come this far [s] is not started again for the sake of a rehearsal.
_PATIENCE = 2.0


@dataclasses.dataclass
class _Attempt:
    """The first pass through a piece of work, which turns into a rehearsal if it must."""

    thread: int
    open_until: float
    rehearsing: bool = False


#: Python shows the warnings of all threads in one place, so only one at a time may rehearse.
_turn = threading.Lock()
_attempt: _Attempt | None = None


def side_by_side(work: Callable[[], T]) -> T:
    """`work()`, with the programs that it calls compiled at the same time.

    If any is missing, `work` runs twice, the first time on zeros. So it must have no side effects,
    and keep no result of a program for later. Within another such call, it joins the outer one.
    """
    global _attempt
    if not _turn.acquire(blocking=False):
        return work()
    try:
        _attempt = attempt = _Attempt(threading.get_ident(), time.monotonic() + _PATIENCE)
        try:
            with _warnings_held(attempt):
                result = work()
        except Exception:
            if not attempt.rehearsing:
                raise
        finally:
            _attempt = None
        return work() if attempt.rehearsing else result
    finally:
        _turn.release()


def rehearsing() -> bool:
    """Whether programs now return zeros in place of their results."""
    attempt = _own_attempt()
    return attempt is not None and attempt.rehearsing


def begin_rehearsal() -> None:
    """Turn the present work into a rehearsal, if it runs side by side and can be started again."""
    attempt = _own_attempt()
    if attempt and not attempt.rehearsing and time.monotonic() < attempt.open_until:
        attempt.rehearsing = True
        warnings.simplefilter("ignore", _RehearsedWarning)


def rule_out_rehearsal() -> None:
    """Say that the present work is about to do something that must not be done twice."""
    if attempt := _own_attempt():
        attempt.open_until = 0.0


def _own_attempt() -> _Attempt | None:
    attempt = _attempt
    return attempt if attempt and attempt.thread == threading.get_ident() else None


class _WhileRehearsing(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return rehearsing()


class _RehearsedWarning(Warning, metaclass=_WhileRehearsing):
    """Any warning of a thread that rehearses.

    A filter for these can stay for good. Filters that are set and then put back, as by
    `catch_warnings`, can stay by accident if another thread does the same, and hide real warnings.
    """


@contextlib.contextmanager
def _warnings_held(attempt: _Attempt) -> Iterator[None]:
    """Keep warnings back to the end of the attempt: after a rehearsal they are raised again."""
    show, held = warnings.showwarning, []

    def hold(*warning: Any) -> None:
        if _own_attempt() is attempt and time.monotonic() < attempt.open_until:
            held.append(warning)
        else:
            show(*warning)

    warnings.showwarning = hold  # type: ignore[assignment]
    try:
        yield
    finally:
        if warnings.showwarning is hold:
            warnings.showwarning = show
        for warning in [] if attempt.rehearsing else held:
            show(*warning)
