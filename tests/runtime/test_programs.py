"""Programs and blocks, on functions that take no time to compile."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax import InputError, InputWarning
from ehijax.runtime import checkpoints
from ehijax.runtime.blocks import run_blocks, run_toys
from ehijax.runtime.cores import cpu_quota
from ehijax.runtime.devices import Batch, mimic_accelerator, on_cpu
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor

FOUR = Batch.of(4)


def powers():
    """A new program, and the list of the shapes for which it was traced."""
    traces = []

    @program(static=("power",))
    def scaled(scale, x, power=2):
        traces.append(np.shape(x))
        return {"y": scale * x**power}

    return scaled, traces


def test_all_spellings_of_a_call_share_one_executable():
    scaled, traces = powers()
    for x in (3.0, np.float64(3), np.array(3.0), jnp.asarray(3.0), jnp.float64(3)):
        assert scaled(2.0, x)["y"] == scaled(2.0, x, 2)["y"] == scaled(x=x, scale=2.0)["y"] == 18
    assert traces == [()]
    assert scaled(2.0, 3.0, power=3)["y"] == 54
    assert scaled(2.0, np.ones(2))["y"].shape == (2,)
    assert len(traces) == 3


def test_a_program_passes_through_transformations():
    scaled, _ = powers()
    assert jax.grad(lambda x: scaled(2.0, x)["y"])(3.0) == 12
    assert jax.jit(lambda x: x + scaled(2.0, 3.0)["y"])(1.0) == 19
    assert scaled(2.0, jax.device_put(3.0, jax.devices()[-1]))["y"] == 18
    with jax.disable_jit():
        assert program(lambda x: 1 if x > 0 else 0)(1.0) == 1


def test_32_bit_floats_are_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        powers()[0](2.0, 3.0)


def test_a_program_frees_what_it_has_not_used_for_long():
    class Code:
        pass

    same, code = program(lambda x, code: x, static=["code"]), Code()
    same(1.0, code)
    first, code = weakref.ref(code), None
    for _ in range(24):
        gc.collect()
        assert first() is not None
        same(1.0, Code())
    gc.collect()
    assert first() is None


def test_the_number_of_items_compiles_nothing():
    scaled, traces = powers()
    for total in (1, 3, 4, 5, 101):
        x = np.arange(total, dtype=float)
        found = run_blocks(scaled, 2.0, x, FOUR, power=3)["y"]
        assert isinstance(found, np.ndarray)
        np.testing.assert_array_equal(found, 2 * x**3)
    assert traces == [(4,)]


def test_traced_blocks_have_gradients_and_no_needless_padding():
    scaled, traces = powers()
    x = np.arange(5.0)
    slopes = jax.jit(jax.grad(lambda a, x: run_blocks(scaled, a, x, FOUR)["y"].sum(), (0, 1)))(
        2.0, x
    )
    np.testing.assert_array_equal(np.append(*slopes), [30, *(4 * x)])
    assert traces == [(3,)]


def test_only_the_same_run_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "SAVE_EVERY", 0)
    x, calls = np.arange(9.0), []

    @program(static=["power"])
    def scaled(scale, x, power):
        return {"y": scale * jax.pure_callback(lambda x: calls.append(1) or x, x, x) ** power}

    def blocks_computed(scale=2.0, x=x, power=2):
        calls.clear()
        found = run_blocks(scaled, scale, x, FOUR, monitor=Monitor(False, tmp_path), power=power)
        np.testing.assert_array_equal(found["y"], scale * x**power)
        return len(calls)

    assert blocks_computed() == 3
    assert blocks_computed() == 1  # which checks the others
    lost, damaged, _ = sorted(tmp_path.iterdir())
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-30])
    assert blocks_computed() == 1 + 2
    assert blocks_computed(scale=3.0) == blocks_computed(x=x + 1) == blocks_computed(power=3) == 3


def test_a_checkpoint_serves_inputs_that_differ_in_their_last_bits(tmp_path):
    for x in (np.geomspace(1, 9, 9), np.geomspace(1, 9, 9) * (1 + 4e-16)):
        run_blocks(powers()[0], 2.0, x, FOUR, monitor=Monitor(checkpoint=tmp_path))
    assert len({path.name.split("-")[1] for path in tmp_path.iterdir()}) == 1


def test_a_checkpoint_that_cannot_be_written_loses_nothing(tmp_path):
    (tmp_path / "file").touch()
    monitor = Monitor(checkpoint=tmp_path / "file" / "folder")
    with pytest.warns(InputWarning, match="cannot write a checkpoint"):
        (found,) = run_toys(lambda size, rng: (np.ones(size),), (), 5000, 1, monitor, "toys")
    assert found.sum() == 5000


def test_quick_blocks_share_a_checkpoint(tmp_path):
    run_blocks(powers()[0], 2.0, np.ones(400), FOUR, monitor=Monitor(checkpoint=tmp_path))
    assert 1 <= len(list(tmp_path.iterdir())) < 5


def test_interrupted_toys_resume_with_the_same_draws(tmp_path):
    sizes = []

    def draw(size, rng):
        sizes.append(size)
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return (rng.random(size),)

    with pytest.raises(KeyboardInterrupt):
        run_toys(draw, (), 5000, 1, Monitor(checkpoint=tmp_path), "toys")
    (resumed,) = run_toys(draw, (), 5000, 1, Monitor(checkpoint=tmp_path), "toys")
    assert sizes == [2048, 2048, 2048, 2048, 904]  # the first is drawn again, as a check
    np.testing.assert_array_equal(resumed, run_toys(draw, (), 5000, 1, Monitor(), "toys")[0])


def test_batches_fit_the_memory():
    assert on_cpu()
    assert (Batch(1000, 50).size(), Batch(10**8, 50).size(), Batch(10**12, 50).size()) == (50, 2, 1)
    sized = program(lambda: Batch(10**6, 50).size())
    assert sized() == 50
    with mimic_accelerator(16 << 30):
        assert not on_cpu()
        assert sized() == 2048
        assert (Batch(10**12, 50).size(), Batch(8, 50, at_most=1000).size()) == (1, 512)


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/job/step", {"job/cpu.max": "2000 1000", "job/step/cpu.max": "4000 1000"}, 2),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, np.inf),
        (
            "2:memory:/\n1:cpu,cpuacct:/seen/from/the/host",
            {"cpu,cpuacct/cpu.cfs_quota_us": "3000", "cpu,cpuacct/cpu.cfs_period_us": "1000"},
            3,
        ),
        ("nonsense", {}, np.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, groups, files, quota):
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path / "groups", tmp_path) == quota


def test_ehijax_may_be_first_used_under_a_transformation():
    code = """
import jax
def first_use(x):
    from ehijax.core.host import tracing
    assert tracing()
jax.eval_shape(first_use, 1.0)
from ehijax.core.host import tracing
assert not tracing()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
