"""The command `ehijax`. JAX is imported only by a verb that needs it."""

import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ehijax.cli.arguments import parse, verb_module
from ehijax.cli.remedies import as_flags
from ehijax.errors import AccuracyWarning, InputError, InputWarning
from ehijax.printing import printable
from ehijax.runtime.gpus import share_memory


def console() -> NoReturn:
    """`main`, as the whole life of a process."""
    # Imports and tracing make a million objects that live to the end, and few cycles. At its usual
    # pace the collector would go through them again and again.
    gc.set_threshold(200_000, 20, 100)
    finished: list[int] = []
    # Registered first, it runs last: after other threads have ended and other exit handlers.
    atexit.register(_leave_at_once, finished)
    # On some Intel processors XLA logs two long, harmless errors for each program that it loads
    # (JAX issue 38445). What matters reaches Python as an exception.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    share_memory()
    finished.append(main(alone=True))
    sys.exit(finished[0])


def main(argv: Sequence[str] | None = None, *, alone: bool = False) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status.

    If it is `alone` in its process, no user's code can have changed ehijax's own.
    """
    options: set[str] = set()  # those of the verb, once it is known

    def show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
        _say(f"warning: {as_flags(str(message), options)}")

    if hasattr(sys.stdout, "reconfigure"):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it logs each missing glyph, often
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            for category in (AccuracyWarning, InputWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = show_warning
            if args := parse(sys.argv[1:] if argv is None else argv):
                options.update(vars(args))
                if "device" in args:
                    runtime = importlib.import_module("ehijax.cli.runtime")
                    stack.enter_context(runtime.started(args, alone))
                verb_module(args.verb).run(args)
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {as_flags(str(error), options)}", 2)
    except BrokenPipeError:  # the reader has left; Python must not flush to it again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {place}{error.strerror or error}; check the path and the disk", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; a long run with --out resumes if you repeat the command", 130)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _fail("error: out of memory; use fewer points or toys", 1)
    return 0


def _leave_at_once(finished: list[int]) -> None:
    """Skip taking JAX and matplotlib apart object by object. Every file is closed by now."""
    if finished:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(finished[0])


def _say(message: str) -> None:
    print("ehijax:", *printable(message).split(), file=sys.stderr)


def _fail(message: str, status: int) -> int:
    _say(message)
    return status
