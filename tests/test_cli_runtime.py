"""The command as a process: imports, the cache, devices, several processes, and being killed."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's cache and signals")

MAP = "map cdms-ii-si --vary mass 5 30 --points 130 --json"  # three chunks
CHEAP = "limit pico-60-2019 --mass 9 --points 3 --json"

#: The command with one addition in place of the analysis.
TINY = f"""
import sys, jax
from ehijax.cli import analyses, main

analyses.run = lambda args: print(jax.jit(lambda x: x + 1)(1.0))
sys.exit(main({CHEAP.split()}))
"""

#: Runs commands in turn, names each chunk as it is saved, and dies at the one in `FATAL`.
WATCHED = """
import os, signal, sys
from ehijax.cli import main

saved = []

def watch(event, args):
    if event == "os.rename" and str(args[1]).endswith(".npz"):
        saved.append(args[1])
        if len(saved) == int(os.environ.get("FATAL", 0)):
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
for command in sys.argv[1:]:
    assert main(command.split()) == 0
    print(len(saved), end=" ", file=sys.stderr)
    saved.clear()
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Starts Python in a folder of its own, with none of the developer's settings."""
    folder, processes = tmp_path_factory.mktemp("runtime"), []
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
        "JAX_NUM_CPU_DEVICES": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # compiling is most of these tests' time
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


def command(line):
    return "-m", "ehijax", *line.split()


def finish(process, status=0):
    out, err = process.communicate(timeout=300)
    assert process.returncode == status, err
    return out, err


def then(line, code):
    return "-c", f"import sys; from ehijax.cli import main; main({line.split()}); {code}"


@pytest.fixture(scope="module")
def on_two_devices(start):
    out, err = finish(start(*command(MAP), JAX_NUM_CPU_DEVICES=2))
    assert err == ""
    return json.loads(out)


def assert_same(document, reference):
    assert np.ptp(reference["neg2_log_l"]) > 1e-3
    np.testing.assert_allclose(document["neg2_log_l"], reference["neg2_log_l"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "line", ["--help", "--version", "band --help", "band --mas 9", "detectors"]
)
def test_help_and_argument_errors_do_not_import_jax(start, line):
    finish(start(*then(line, "assert not {'jax', 'numpy'} & set(sys.modules)")))


def test_a_closed_pipe_is_silent(start):
    process = start(*command("detectors"))
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 141)


def test_a_plain_run_uses_every_core_and_imports_no_more_than_it_needs(start):
    check = (
        "import jax, os; assert len(jax.devices()) == len(os.sched_getaffinity(0));"
        " assert not {'matplotlib', 'optax', 'scipy.optimize'} & set(sys.modules)"
    )
    cache = start.folder / "unused"
    settings = {"JAX_NUM_CPU_DEVICES": None, "XDG_CACHE_HOME": cache}
    assert finish(start(*then(f"{CHEAP} --no-cache", check), **settings))[1] == ""
    assert not cache.exists()


def test_a_damaged_or_unusable_cache_is_passed_over_in_silence(start):
    cache = start.folder / "damaged"
    assert finish(start("-c", TINY, XDG_CACHE_HOME=cache)) == ("2.0\n", "")
    entries = list((cache / "ehijax").iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(b"cut short")
    assert finish(start("-c", TINY, XDG_CACHE_HOME=cache)) == ("2.0\n", "")
    assert all(entry.read_bytes() != b"cut short" for entry in entries)
    assert finish(start("-c", TINY, XDG_CACHE_HOME=entries[0])) == ("2.0\n", "")


def test_an_absent_gpu_is_named(start):
    (line,) = finish(start(*command(f"{CHEAP} --device gpu")), 2)[1].splitlines()
    assert "no GPU" in line


@pytest.mark.slow
def test_a_killed_run_on_one_device_resumes_to_the_result_of_two(start, on_two_devices):
    line = f"{MAP} --out killed"
    finish(start("-c", WATCHED, line, FATAL=2), -signal.SIGKILL)
    assert len(list(start.folder.glob("killed/*.chunks/*.npz"))) == 1
    out, saved = finish(start("-c", WATCHED, f"{line} --v-max 900", line))
    assert saved.split()[-2:] == ["3", "2"]
    resumed = json.loads(out[out.rindex('{\n  "format"') :])
    assert_same(resumed, on_two_devices)
    assert (resumed["flat"], resumed["best"]) == (["mass"], {"mass": None})
    assert not list(start.folder.glob("killed/*.chunks"))


@pytest.mark.slow
def test_two_processes_give_the_same_result_and_only_the_first_speaks(start, on_two_devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = f"{MAP} --coordinator 127.0.0.1:{port} --processes 2"
    pair = [start(*command(f"{line} --process-id {i} --out host{i}")) for i in range(2)]
    (first, _), (second, _) = map(finish, pair)
    assert_same(json.loads(first), on_two_devices)
    assert second == ""
    assert len(list(start.folder.glob("host0/*"))) == 3
    assert not (start.folder / "host1").exists()
