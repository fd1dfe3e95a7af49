"""Python processes for tests to run."""

import os
import socket
import subprocess
import sys
from pathlib import Path


def starter(folder):
    """Yields a function that starts Python in `folder`, with none of the developer's settings."""
    processes = []
    kept = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("JAX_", "XLA_")) and "proxy" not in key.lower()
    }
    usual = {
        "XDG_CACHE_HOME": str(folder / "cache"),
        "MPLCONFIGDIR": str(folder / "matplotlib"),
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": "--xla_backend_optimization_level=0",  # compiling is most of the tests' time
    }

    def start(*words, **settings):
        env = {key: str(x) for key, x in (kept | usual | settings).items() if x is not None}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([sys.executable, *words], cwd=folder, env=env, **pipes))
        return processes[-1]

    start.folder = folder
    yield start
    for process in processes:
        process.kill()
        process.wait()


def finish(process, status=0):
    out, err = process.communicate(timeout=300)
    assert process.returncode == status, err
    return out, err


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
