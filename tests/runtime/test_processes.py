"""Sharing blocks among devices, and among the processes of `jax.distributed`, on loopback."""

import json

import pytest
from children import finish, free_port, starter

#: Each item's result names the process that computed it. The first is slow, so both get some.
PAIR = """
import json, sys, time, warnings
import jax, numpy as np
import ehijax as ehi
from ehijax.runtime.blocks import Batch, Monitor, run_blocks, run_toys
from ehijax.runtime.programs import program

place, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", None)  # it would bind to the network
jax.distributed.initialize(
    place, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=place
)

def sign(x):
    time.sleep(0.05 * (1 - rank))
    return 0 * x + rank

signed = program(lambda scale, x: (scale * x, jax.pure_callback(sign, x, x)))
values, workers = run_blocks(signed, 2.0, np.arange(999.0), Batch.of(2), label="map")
with warnings.catch_warnings(record=True) as caught:
    own, _ = run_blocks(signed, 1.0 + rank, np.ones(4), Batch.of(2), label="map")
assert own.tolist() == [1 + rank] * 4 and "each works alone" in str(caught[0].message)

drawn = []
def draw(size, rng):
    drawn.append(size)
    return (rng.random(size),)

(toys,) = run_toys(draw, (), 3000, 0, Monitor(checkpoint=f"saved{rank}"), "toys", 1000)
print(json.dumps([values.tolist(), workers.tolist(), toys.sum(), len(drawn)]))
"""

DEVICES = """
import jax, numpy as np
from ehijax.runtime.blocks import Batch, run_blocks
from ehijax.runtime.programs import program

scaled, used = program(lambda scale, x: scale * x), set()

def noted(*arguments):
    used.update((found := scaled(*arguments)).devices())
    return found

found = run_blocks(noted, 2.0, np.arange(999.0), Batch.of(4))
print(np.array_equal(found, 2 * np.arange(999)), len(used))
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    yield from starter(tmp_path_factory.mktemp("processes"))


def test_every_device_works(start):
    assert finish(start("-c", DEVICES, JAX_NUM_CPU_DEVICES=3))[0].split() == ["True", "3"]


@pytest.mark.slow
def test_two_processes_share_a_run_and_resume_together(start):
    for is_resumed in (False, True):
        place = f"127.0.0.1:{free_port()}"
        both = [start("-c", PAIR, place, str(rank)) for rank in (0, 1)]
        first, second = (json.loads(finish(x)[0].splitlines()[-1]) for x in both)
        assert first[:3] == second[:3]
        values, workers, total, _ = first
        assert (values, set(workers)) == (list(range(0, 1998, 2)), {0, 1})
        assert total == pytest.approx(1500, abs=60)
        if is_resumed:  # each draws one block, which checks the rest and shows their form
            assert (first[3], second[3]) == (1, 1)
    assert not (start.folder / "saved1").exists()
