"""With an accelerator's settings, every batch fits its memory, by XLA's own analysis."""

import jax
import numpy as np
import pytest
from support import cdms, counter, wimp

import ehijax as ehi
from ehijax.runtime.devices import Batch, mimic_accelerator
from ehijax.runtime.programs import Program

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
