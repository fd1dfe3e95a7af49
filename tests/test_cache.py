"""Saved executables: when they serve, and when they must not."""

import os
import sys

import jax
import numpy as np
import pytest

import ehijax as ehi
from ehijax.core import cache, executables
from ehijax.core.programs import program
from ehijax.core.pytree import Pytree, static

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's cache and owners")

traces = []


def solved(x, extra=None):
    traces.append(1)
    return {"x": jax.numpy.linalg.solve(2 * np.eye(2), x)}


solved.__module__ = "ehijax.as_if"


class Mine(Pytree):
    order: int = static(default=1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    ehi.configure()
    yield tmp_path / "ehijax"
    ehi.configure(cache=False)


def is_traced_anew(extra=None, **options):
    """Calls `solved` as a new process would."""
    fresh = program(solved, **options)
    fresh.clear_cache()
    traces.clear()
    np.testing.assert_array_equal(fresh(np.array([2.0, 4]), extra)["x"], [1, 2])
    return bool(traces)


def entries(folder):
    return list(folder.glob("solved-*"))


def test_a_saved_program_is_not_traced_again(folder):
    assert [is_traced_anew(), is_traced_anew()] == [True, False]
    assert [is_traced_anew(ehi.Wimp(mass)) for mass in (9.0, 5.0)] == [True, False]
    assert is_traced_anew(ehi.Wimp(9.0, interaction=ehi.Anapole()))
    assert [is_traced_anew(x, static=["extra"]) for x in (1, 2, 1)] == [True, True, False]
    ehi.configure(cache=False)
    assert is_traced_anew()


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        (Mine(), {}),
        (ehi.Wimp(9.0, interaction=lambda recoil, v, nuclei, wimp: recoil), {}),
        (entries, {"static": ["extra"]}),
        ((1, Mine), {"static": ["extra"]}),
    ],
)
def test_nothing_with_a_users_code_is_saved(folder, extra, options):
    assert is_traced_anew(extra, **options)
    assert not entries(folder)
    assert executables.lasting_key(entries, ()) is None


def damage(entry):
    data = bytearray(entry.read_bytes())
    data[len(data) // 2] ^= 1
    entry.write_bytes(data)


def link(entry):
    entry.symlink_to(entry.rename(entry.parents[1] / "elsewhere"))


@pytest.mark.parametrize(
    "harm", [damage, link, lambda x: x.write_text(""), lambda x: x.chmod(0o666)]
)
def test_a_damaged_or_open_entry_is_rebuilt(folder, harm):
    is_traced_anew()
    harm(*entries(folder))
    assert [is_traced_anew(), is_traced_anew()] == [True, False]


def test_a_folder_that_is_not_the_users_alone_is_not_used(folder, monkeypatch):
    is_traced_anew()
    folder.chmod(0o770)
    ehi.configure()
    assert is_traced_anew()
    folder.chmod(0o700)
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        ehi.configure()
        assert is_traced_anew()
    ehi.configure()
    assert not is_traced_anew()


def test_other_code_versions_flags_or_hardware_need_another_entry(folder, monkeypatch):
    is_traced_anew()
    for change in (
        lambda patch: patch.setattr(cache, "source_digest", lambda: b"edited"),
        lambda patch: patch.setattr(executables, "_versions", lambda: ("newer",)),
        lambda patch: patch.setattr(executables, "_processor", lambda: "older"),
        lambda patch: patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " "),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            assert is_traced_anew()
    assert not is_traced_anew()


def test_nothing_is_saved_once_the_source_has_changed_under_a_run(folder, monkeypatch):
    monkeypatch.setattr(cache, "_source_stamps", dict)
    is_traced_anew()
    assert not entries(folder)


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    data = np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("abc"):
        cache.store(name, b"", data)
        os.utime(*folder.glob(f"{name}-*"), (age, age))
    assert cache.load("a", b"") == data
    cache.store("d", b"", data)
    assert [name for name in "abcd" if cache.load(name, b"")] == ["a", "c", "d"]


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 1.5}, {"cache": "folder"}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ehi.InputError, match=next(iter(options))):
        ehi.configure(**options)
