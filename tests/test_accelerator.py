"""With an accelerator's settings, every batch fits its memory, by XLA's own analysis."""

import re

import numpy as np
import pytest
from support import cdms, wimp

import ehijax as ehi
from ehijax.core import executables
from ehijax.core.devices import mimic_accelerator

MEMORY = 16 * 2**30
V, ETA = np.array([450.0, 550.0]), np.array([1e-26, 1e-25])
WORK = {
    "minima": lambda lik: ehi.profile_scan(lik, V, ETA),
    "edges": lambda lik: ehi.confidence_band(lik, V),
    "profile": lambda lik: ehi.parameter_map(lik, {"mass": [7.0, 9.0]}),
    "standard": lambda lik: ehi.cross_section_map(lik, ehi.StandardHalo(), [9.0], [1e-41]),
    "solve_block": lambda lik: ehi.confidence_band(lik, V[:1], calibrate=50),
}


class CompiledError(Exception):
    """Carries the memory analysis out, before a CPU has to run so wide a batch."""


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_batches_are_wide_and_within_memory(name, monkeypatch):
    events = np.sort(7 + 20 * np.random.default_rng(0).random(400) ** 2)
    lik = ehi.Likelihood(cdms().with_events(events), wimp())
    build, found = executables.build, []

    def analysed(lowered, *more):
        compiled = build(lowered, *more)
        if not re.match(rf"module @jit_{name}(_[0-9a-f]{{12}})? ", lowered.as_text()):
            return compiled
        size = compiled.memory_analysis()
        found.append(size.temp_size_in_bytes + size.argument_size_in_bytes)
        raise CompiledError

    monkeypatch.setattr(executables, "build", analysed)
    if name == "solve_block":  # only the toys, and not the band before them
        monkeypatch.setattr("ehijax.solvers.sweeps.lanes_for", lambda *_: 8)
    with mimic_accelerator(MEMORY), pytest.raises(CompiledError):
        WORK[name](lik)
    used = found[-1]
    assert MEMORY / 200 < used < MEMORY / 2
