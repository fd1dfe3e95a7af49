"""The command `ehijax`. JAX is imported only once the arguments are known to be good."""

import importlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ehijax.cli.arguments import VERBS, parse
from ehijax.errors import AccuracyWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", AccuracyWarning)
            warnings.showwarning = _show_warning
            _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except InputError as error:
        # The library words some remedies as keywords, which here are options.
        return _fail(re.sub(r'\b(element|method)="(.*?)"', r"--\1 \2", f"error: {error}"), 2)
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


def _run(argv: Sequence[str]) -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it logs each missing glyph, often
    if (args := parse(argv)) is None:
        return
    if "device" in args:
        importlib.import_module("ehijax.cli.runtime").start(args)
    importlib.import_module(f"ehijax.cli.{VERBS[args.verb].module}").run(args)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _fail(f"warning: {message}", 0)


def _fail(message: str, status: int) -> int:
    print("ehijax:", *message.split(), file=sys.stderr)
    return status
