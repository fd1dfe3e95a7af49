"""Two things to settle before JAX looks for a GPU. Neither imports JAX."""

import logging
import os


def share_memory() -> None:
    """Let this process and its children take a GPU's memory as they need it.

    By JAX's default each takes three quarters at once, so that a second one fails.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def shorten_plugin_errors() -> None:
    """Give one line, and not a traceback, if JAX's plugin for a GPU cannot start."""
    logging.getLogger("jax._src.xla_bridge").addFilter(_in_one_line)


def _in_one_line(record: logging.LogRecord) -> bool:
    if record.exc_info and "plugin configuration error" in str(record.msg):
        cause = " ".join(str(record.exc_info[1]).split())
        record.msg, record.args = "ehijax: JAX's plugin for a GPU did not start: %s", (cause,)
        record.exc_info = None
    return True
