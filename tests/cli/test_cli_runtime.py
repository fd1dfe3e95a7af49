"""The command as a process: imports, the cache, devices, cores, a cluster, and being killed."""

import json
import signal
import sys

import numpy as np
import pytest
from children import finish, free_port, starter

from ehijax.cli import main, runtime
from ehijax.cli.arguments import parse, parser_of, verb_names
from ehijax.cli.output import command_of
from ehijax.errors import InputWarning

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's cache and signals")

MAP = "map cdms-ii-si --vary mass 5 30 --points 130 --json"
CHEAP = "limit pico-60-2019 --mass 9 --points 3 --json"

#: The command with one program in place of the analysis.
TINY = f"""
import sys, jax
from ehijax.cli import analysis, main
from ehijax.statistics.counting import gaussian_limit

def run(*_, **__):
    seen = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
    limit = gaussian_limit(0, 1, 0.9).round(2)
    print(limit, any("trace" in event for event in seen))

analysis.run = run
sys.exit(main({CHEAP.split()}, alone=sys.argv[1] == "alone"))
"""

#: Runs commands in turn, with slow blocks in place of the analysis, and counts their threads.
THREADS = """
import sys, threading, time, numpy as np
from ehijax.cli import analysis, main
from ehijax.runtime.blocks import Batch, run_blocks

def run(*_, **__):
    threads = set()

    def block(_, x):
        threads.add(threading.get_ident())
        time.sleep(0.01)
        return x

    run_blocks(block, (), np.arange(100.0), Batch.of(1))
    print(len(threads))

analysis.run = run
for command in sys.argv[1:]:
    assert main(command.split()) == 0
"""

#: Runs commands in turn, counts the checkpoints that each saves, and dies at the one in `FATAL`.
WATCHED = """
import os, signal, sys
from ehijax.cli import main
from ehijax.runtime import checkpoints

checkpoints.SAVE_EVERY = 0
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
    yield from starter(tmp_path_factory.mktemp("runtime"))


def command(line):
    return "-m", "ehijax", *line.split()


def then(line, code):
    return "-c", f"import sys; from ehijax.cli import main; main({line.split()}); {code}"


@pytest.fixture(scope="module")
def alone(start):
    out, err = finish(start(*command(MAP)))
    assert err == ""
    return json.loads(out)


def assert_same(document, reference):
    assert np.ptp(reference["neg2_log_l"]) > 1e-3
    np.testing.assert_allclose(document["neg2_log_l"], reference["neg2_log_l"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("line", ["--help", "--version", "detectors"])
def test_help_does_not_import_jax(start, line):
    finish(start(*then(line, "assert not {'jax', 'numpy'} & set(sys.modules)")))


def test_an_argument_error_starts_no_back_end(start):
    assert "--mas" in finish(start(*command("band --mas 9"), JAX_PLATFORMS="absent"), 2)[1]


@pytest.mark.parametrize(
    "first", ["ehijax, importlib.util as u; u.find_spec('jax')", "jax, ehijax"]
)
def test_64_bits_are_on_whichever_is_imported_first_but_not_for_children(start, first):
    code = f"import {first}; import os, jax; print(jax.config.jax_enable_x64, *os.environ)"
    on, *inherited = finish(start("-c", code))[0].split()
    assert on == "True"
    assert "JAX_ENABLE_X64" not in inherited


def test_a_closed_pipe_is_silent(start):
    process = start(*command("detectors"))
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 141)


@pytest.mark.slow
def test_a_plain_run_imports_no_more_than_it_needs(start):
    check = "assert not {'matplotlib', 'optax', 'scipy.optimize'} & set(sys.modules)"
    cache = start.folder / "unused"
    assert finish(start(*then(f"{CHEAP} --no-cache", check), XDG_CACHE_HOME=cache))[1] == ""
    assert not cache.exists()


@pytest.mark.slow
def test_a_later_run_traces_nothing_and_a_bad_cache_is_passed_over_in_silence(start):
    def traced(cache, how="alone"):
        out, err = finish(start("-c", TINY, how, XDG_CACHE_HOME=cache))
        assert (out.split()[0], err) == ("1.64", "")
        return out.split()[1] == "True"

    cache = start.folder / "damaged"
    assert [traced(cache), traced(cache, "in a user's program")] == [True, True]
    (own,), (users,) = cache.glob("ehijax/gaussian*"), cache.glob("ehijax/jax-*/*gaussian*")
    for entry in (own, users):
        entry.write_bytes(b"cut short")
    assert [traced(cache), traced(cache), traced(cache, "again")] == [True, False, True]
    assert users.read_bytes() != b"cut short"
    assert traced(own)  # a file, in which no folder can be made


def test_cores_alone_sets_the_number_of_threads(start):
    lines = CHEAP, f"{CHEAP} --cores 1", f"{CHEAP} --cores 3", CHEAP
    usual, *rest = finish(start("-c", THREADS, *lines))[0].split()
    assert rest == ["1", "3", usual]
    split = start("-c", THREADS, *lines, JAX_NUM_CPU_DEVICES=int(usual) + 3)
    assert finish(split)[0].split() == [usual, *rest]


def test_every_verb_that_computes_takes_cores_which_is_no_part_of_its_result():
    lacking = {verb for verb in verb_names() if "--cores" not in parser_of(verb).flags()}
    assert lacking == {"detectors", "plot"}
    assert command_of(parse(f"{MAP} --cores 1".split())) == command_of(parse(MAP.split()))
    with pytest.warns(InputWarning, match="--cores has no effect with --device gpu"):
        parse(f"{MAP} --cores 1 --device gpu".split())


def test_an_absent_gpu_is_named(start):
    (line,) = finish(start(*command(f"{CHEAP} --device gpu")), 2)[1].splitlines()
    assert "no GPU" in line


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(start, alone):
    line = f"{MAP} --out killed"
    finish(start("-c", WATCHED, line, FATAL=2), -signal.SIGKILL)
    assert len(list(start.folder.glob("killed/*.chunks/*.npz"))) == 1
    out, saved = finish(start("-c", WATCHED, f"{line} --v-max 900", line))
    afresh, rest = map(int, saved.split()[-2:])
    assert rest == afresh - 1
    resumed = json.loads(out[out.rindex('{\n  "format"') :])
    assert_same(resumed, alone)
    assert (resumed["flat"], resumed["best"]) == (["mass"], {"mass": None})
    assert not list(start.folder.glob("killed/*.chunks"))


def test_a_scheduler_needs_the_extra_and_an_answer(monkeypatch, capsys):
    line = f"{CHEAP} --scheduler tcp://127.0.0.1:{free_port()}".split()
    monkeypatch.setattr(runtime, "_CONNECT_SECONDS", 0.2)
    assert main(line) == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(line) == 2
    assert "ehijax[cluster]" in capsys.readouterr().err
