"""Sharing blocks among devices."""

import pytest
from children import finish, starter

DEVICES = """
import sys, jax, numpy as np
import ehijax as ehi
from ehijax.runtime.blocks import Batch, run_blocks
from ehijax.runtime.programs import program

scaled, used = program(lambda scale, x: scale * x), set()

def noted(*arguments):
    used.update((found := scaled(*arguments)).devices())
    return found

ehi.configure(cache=False, cores=int(sys.argv[1]))
found = run_blocks(noted, 2.0, np.arange(999.0), Batch.of(4))
print(np.array_equal(found, 2 * np.arange(999)), len(used))
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    yield from starter(tmp_path_factory.mktemp("devices"))


@pytest.mark.parametrize("cores", ["3", "1"])
def test_each_core_takes_a_device_and_devices_add_no_cores(start, cores):
    out, _ = finish(start("-c", DEVICES, cores, JAX_NUM_CPU_DEVICES=3))
    assert out.split() == ["True", cores]
