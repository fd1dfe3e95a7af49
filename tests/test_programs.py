"""Programs, rehearsals and blocks, on functions that take no time to compile."""

import subprocess
import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax import InputError
from ehijax.core import ledger
from ehijax.core.blocks import Monitor, batch_size, on_cpu, run_blocks, run_toys
from ehijax.core.cores import cpu_quota
from ehijax.core.devices import mimic_accelerator
from ehijax.core.programs import program, rehearsing, side_by_side
from ehijax.statistics import critical_curves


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


def test_a_rehearsal_meets_every_program_and_leaves_no_trace():
    (first, _), (second, traces), seen = powers(), powers(), []

    def work():
        warnings.warn("before", stacklevel=1)
        y = side_by_side(lambda: first(2.0, 3.0))["y"]
        z = run_blocks(second, y, np.ones(5), 2)["y"]
        seen.append((rehearsing(), float(z.sum()), len(traces)))
        warnings.warn("after", stacklevel=1)
        return 90 / float(z.sum())

    for passes in ([(True, 0, 1), (False, 90, 1)], [(False, 90, 1)]):
        seen.clear()
        with pytest.warns(UserWarning, match="before|after") as caught:
            assert side_by_side(work) == 1
        assert [str(x.message) for x in caught] == ["before", "after"]
        assert seen == passes


def test_curves_are_not_kept_from_a_rehearsal_that_begins_within_them(monkeypatch):
    uncompiled = program(lambda share: 2 / share)
    monkeypatch.setattr(critical_curves, "share_limit", lambda x, _: np.asarray(uncompiled(x)))
    # No other test uses this level, so none meets these made-up curves.
    curves = side_by_side(lambda: critical_curves.critical_curves("maximum-gap", 0.8765, 2))
    np.testing.assert_allclose(curves.total[[1, -1]], [2, 8])
    assert critical_curves.critical_curves("maximum-gap", 0.8765, 2) is curves


def test_a_warning_that_shows_once_is_not_used_up_by_the_rehearsal():
    scaled, _ = powers()

    def work():
        warnings.warn("before", stacklevel=1)
        scaled(2.0, 3.0)
        warnings.warn("after", stacklevel=1)

    with warnings.catch_warnings(record=True, action="default") as caught:
        side_by_side(work)
    assert [str(x.message) for x in caught] == ["before", "after"]


def test_a_real_error_survives_the_rehearsal():
    scaled, _ = powers()
    for _ in range(2):
        with pytest.raises(KeyError):
            side_by_side(lambda: scaled(2.0, 3.0)["z"])
        assert not rehearsing()


def test_another_thread_is_not_drawn_into_a_rehearsal():
    scaled, found = powers()[0], []

    def work():
        scaled(2.0, 3.0)
        other = threading.Thread(target=lambda: found.append(scaled(2.0, 3.0)["y"]))
        other.start()
        other.join()

    side_by_side(work)
    assert found == [18, 18]


def test_the_number_of_items_compiles_nothing():
    scaled, traces = powers()
    for total in (1, 3, 4, 5, 101):
        x = np.arange(total, dtype=float)
        found = run_blocks(scaled, 2.0, x, 4, power=3)["y"]
        assert isinstance(found, np.ndarray)
        np.testing.assert_array_equal(found, 2 * x**3)
    assert traces == [(4,)]


def test_traced_blocks_have_gradients_and_no_needless_padding():
    scaled, traces = powers()
    x = np.arange(5.0)
    slopes = jax.jit(jax.grad(lambda a, x: run_blocks(scaled, a, x, 4)["y"].sum(), (0, 1)))(2.0, x)
    np.testing.assert_array_equal(np.append(*slopes), [30, *(4 * x)])
    assert traces == [(3,)]


def test_only_the_same_run_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    scaled, x, given = powers()[0], np.arange(9.0), []
    give = ledger.Ledger.give
    monkeypatch.setattr(ledger.Ledger, "give", lambda *args: (given.append(1), give(*args)))
    monkeypatch.setattr(ledger, "SAVE_EVERY", 0)

    def blocks_computed(scale=2.0, x=x, power=2):
        given.clear()
        found = run_blocks(scaled, scale, x, 4, monitor=Monitor(False, tmp_path), power=power)
        np.testing.assert_array_equal(found["y"], scale * x**power)
        return len(given)

    assert side_by_side(blocks_computed) == 3
    assert blocks_computed() == 0
    lost, damaged, _ = sorted(tmp_path.iterdir())
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-30])
    assert blocks_computed() == 2
    assert blocks_computed(scale=3.0) == blocks_computed(x=x + 1) == blocks_computed(power=3) == 3


def test_quick_blocks_share_a_checkpoint(tmp_path):
    run_blocks(powers()[0], 2.0, np.ones(400), 4, monitor=Monitor(checkpoint=tmp_path))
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
    assert sizes == [2048, 2048, 2048, 904]
    np.testing.assert_array_equal(resumed, run_toys(draw, (), 5000, 1, Monitor(), "toys")[0])


def test_batches_fit_the_memory():
    assert on_cpu()
    assert (batch_size(1000, 50), batch_size(10**8, 50), batch_size(10**12, 50)) == (50, 2, 1)
    sized = program(lambda: batch_size(10**6, 50))
    assert sized() == 50
    with mimic_accelerator(16 << 30):
        assert not on_cpu()
        assert sized() == 2048
        assert (batch_size(10**12, 50), batch_size(8, 50, at_most=1000)) == (1, 512)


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
    from ehijax.core.programs import tracing
    assert tracing()
jax.eval_shape(first_use, 1.0)
from ehijax.core.programs import tracing
assert not tracing()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
