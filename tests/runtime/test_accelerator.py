"""With an accelerator's settings, every batch fits its memory, by XLA's own analysis."""

import logging
import os

import jax
import numpy as np
import pytest
from support import cdms, counter, wimp

import ehijax as ehi
from ehijax.runtime.devices import Batch, mimic_accelerator
from ehijax.runtime.gpus import share_memory
from ehijax.runtime.programs import Program
from ehijax.solvers.lanes import solve_normal

MEMORY = 16 * 2**30
V, ETA = np.array([450.0, 550.0]), np.array([1e-26, 1e-25])
WORK = {
    "minima": lambda lik: ehi.profile_scan(lik, V, ETA),
    "edges": lambda lik: ehi.confidence_band(lik, V),
    "profile": lambda lik: ehi.parameter_map(lik, {"mass": [7.0, 9.0]}),
    "standard": lambda lik: ehi.cross_section_map(lik, ehi.StandardHalo(), [9.0], [1e-41]),
    "limited_edges": lambda _: ehi.confidence_band(
        ehi.Likelihood(cdms(), wimp(), nodes=256), V, against=counter(5, total=0)
    ),
    "descend_pinned": lambda lik: ehi.profile_scan(lik, V, ETA, method="multistart"),
    "fits": lambda lik: ehi.confidence_band(lik, V[:1], calibrate=50),
}


class CompiledError(Exception):
    """Carries the memory analysis out, before a CPU has to run so wide a batch."""


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_batches_are_wide_and_within_memory(name, monkeypatch):
    events = np.sort(7 + 20 * np.random.default_rng(0).random(400) ** 2)
    lik = ehi.Likelihood(cdms().with_events(events), wimp())
    jit, found = jax.jit, []

    def analysed(function, **options):
        def analyse(*leaves):
            size = jit(function, **options).lower(*leaves).compile().memory_analysis()
            found.append(size.temp_size_in_bytes + size.argument_size_in_bytes)
            raise CompiledError

        return (
            analyse if getattr(function, "__name__", "") == f"_{name}" else jit(function, **options)
        )

    # What an earlier test has compiled would not come by here, and this must not stay behind.
    monkeypatch.setattr(jax, "jit", analysed)
    monkeypatch.setattr(Program, "_jitted", property(lambda x: x._jit), raising=False)
    if name == "fits":  # only the toys, and not the band before them
        monkeypatch.setattr("ehijax.solvers.columns.nodes.Nodes.batch", lambda *_: Batch.of(8))
    with mimic_accelerator(MEMORY), pytest.raises(CompiledError):
        WORK[name](lik)
    used = found[-1]
    assert MEMORY / 200 < used < MEMORY / 2


def test_on_an_accelerator_a_newton_step_has_no_loop_of_traced_length():
    def loops():
        a, weight, vector = np.ones((4, 8, 2)), np.ones((8, 2)), np.ones((4, 2))
        return str(jax.make_jaxpr(lambda *x: solve_normal(*x))(a, weight, vector, vector, 3)).count(
            "while["
        )

    assert loops() == 2
    with mimic_accelerator(MEMORY):
        assert loops() == 0


def test_accelerators_share_the_width_of_a_batch(monkeypatch):
    monkeypatch.setattr("ehijax.runtime.devices.working_devices", lambda: [0, 1, 2, 3])
    with mimic_accelerator(MEMORY):
        assert [Batch(1, 8, at_most=x).size() for x in (4096, 512, 64)] == [1024, 256, 64]
    assert Batch(1, 8, at_most=4096).size() == 8


def test_a_plugin_that_cannot_start_gives_one_line(caplog):
    try:
        raise RuntimeError("cuInit(0) failed:\nno device")
    except RuntimeError:
        logging.getLogger("jax._src.xla_bridge").exception(
            "Jax plugin configuration error: %s", "x"
        )
    assert len(caplog.text.splitlines()) == 1
    assert "cuInit(0) failed: no device" in caplog.text


@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_memory_is_shared_unless_the_user_has_chosen(monkeypatch, given, expected):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE")
    if given:
        monkeypatch.setenv(name, given)
    share_memory()
    assert os.environ[name] == expected
