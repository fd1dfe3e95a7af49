"""Sharing blocks among devices."""

import pytest
from children import finish, starter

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
    yield from starter(tmp_path_factory.mktemp("devices"))


def test_every_device_works(start):
    assert finish(start("-c", DEVICES, JAX_NUM_CPU_DEVICES=3))[0].split() == ["True", "3"]
