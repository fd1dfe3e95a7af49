"""Work on executors, and what must be pickled for that. Dask stays on loopback."""

import contextlib
import copy
import json
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from children import finish, starter
from distributed import Client, LocalCluster
from support import approx, cdms, likelihood

import ehijax as ehi
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor

#: The manual's interaction and a plain function, from `__main__`, through each kind of copy.
FROM_MAIN = """
import copy, multiprocessing, pickle, cloudpickle, joblib, numpy as np, ehijax as ehi
from concurrent.futures import ProcessPoolExecutor

class PowerLaw(ehi.Interaction):
    power: float

    def __call__(self, recoil, v, nuclei, wimp):
        return ehi.SpinIndependent()(recoil, v, nuclei, wimp) * (recoil / 10) ** self.power

power, notebook = 1.0, np.ones(1_000_000)

def function(recoil, v, nuclei, wimp):
    return PowerLaw(power)(recoil, v, nuclei, wimp)

def upper(lik):
    return float(ehi.confidence_band(lik, [500.0], 2.7).upper[0, 0])

if __name__ == "__main__":
    power, silicon = 2.0, ehi.load_detector("cdms-ii-si")
    liks = [ehi.Likelihood(silicon, ehi.Wimp(9.0, 0.0, x)) for x in (PowerLaw(2.0), function)]
    power = 3.0
    assert len(cloudpickle.dumps(ehi.best_fit(liks[1]))) < 1_000_000
    found = [upper(x) for lik in liks for x in (lik, copy.deepcopy(lik))]
    found += [upper(x.loads(x.dumps(lik))) for lik in liks for x in (pickle, cloudpickle)]
    fits = joblib.Parallel(2)(joblib.delayed(ehi.best_fit)(lik) for lik in liks)
    assert type(fits[0].likelihood.wimp.interaction) is PowerLaw
    found += [upper(fit.likelihood) for fit in fits]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found.append(pool.submit(upper, liks[1]).result())
        ehi.configure(cache=False, executor=pool)
        found.append(upper(liks[1]))
    print(found)
"""

WITH_CHECKPOINTS = """
import numpy as np, ehijax as ehi
lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
null = ehi.load_detector("supercdms-2014")
ehi.parameter_map(lik, {"mass": np.geomspace(6, 12, 3)}, against=null, checkpoint="kept")
ehi.profile_scan(lik, [500.0], np.geomspace(1e-26, 1e-25, 3), checkpoint="kept")
"""


@pytest.fixture(autouse=True)
def alone_afterwards():
    yield
    ehi.configure(cache=False)


@pytest.fixture
def start(tmp_path):
    yield from starter(tmp_path)


@contextlib.contextmanager
def local_client(workers=2, **more):
    quiet = {"dashboard_address": None, "worker_dashboard_address": None}
    web = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", **quiet, **web, **more
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
        yield client


@pytest.mark.parametrize("way", [pickle, cloudpickle, copy])
def test_inputs_and_results_survive_a_copy(way):
    band = ehi.confidence_band(likelihood(), [500.0])
    for thing in (cdms(), band.fit.likelihood.wimp, band.fit.likelihood, band):
        twin = copy.deepcopy(thing) if way is copy else way.loads(way.dumps(thing))
        assert repr(twin) == repr(thing)
    assert ehi.confidence_band(twin.fit.likelihood, [500.0]).upper == approx(band.upper, rel=1e-12)


@pytest.mark.slow
def test_a_users_own_code_survives_every_kind_of_copy(start):
    (start.folder / "script.py").write_text(FROM_MAIN)
    found = json.loads(finish(start("script.py"))[0])
    assert found == approx([found[0]] * 12)


def test_any_executor_gives_the_same_numbers_also_for_work_within_work():
    def run():
        return ehi.best_fit(likelihood(), toys=100).signal_test, ehi.profile_scan(
            likelihood(), [450.0, 550.0], [1e-26, 1e-25]
        ).delta_l.tolist()

    alone = run()
    with ThreadPoolExecutor(1) as pool:
        ehi.configure(cache=False, executor=pool)
        assert run() == alone


def test_work_that_cannot_be_sent_is_named():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool:
        ehi.configure(cache=False, executor=pool)
        with pytest.raises(ehi.InputError, match=r"cannot be sent.*lock"):
            run_on_host(lambda _: [[lock.locked()]], (), 1, 1, Monitor(), "toys")


def test_a_closed_pool_gets_one_line():
    with ThreadPoolExecutor(1) as pool:
        ehi.configure(cache=False, executor=pool)
    with pytest.raises(ehi.InputError, match=r"executor is closed.*give checkpoint="):
        run_on_host(lambda _: [[0.0]], (), 1, 1, Monitor(), "toys")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [("worker", "workers died"), ("client", "client closed"), ("scheduler", "scheduler was lost")],
)
def test_a_cluster_that_fails_gets_one_line_and_its_work_is_kept(fault, words, tmp_path):
    done, monitor = tmp_path / "done", Monitor(checkpoint=tmp_path)

    def work(chosen):
        with done.open("a") as log:
            print(chosen.start, file=log)
        if len(done.read_text().split()) > 20 and not (tmp_path / "mended").exists():
            if fault == "worker":
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(0.5)
        return [np.array([chosen.start])]

    with local_client(1) as client, ThreadPoolExecutor(1) as beside:
        ehi.configure(cache=False, executor=client.get_executor())
        running = beside.submit(run_on_host, work, (), 40, 1, monitor, "toys")
        while not running.done() and (not done.exists() or len(done.read_text().split()) < 23):
            time.sleep(0.05)
        if fault != "worker":
            client.close() if fault == "client" else client.sync(client.cluster.scheduler.close)
        with pytest.raises(ehi.InputError, match=f"{words}.*the same call resumes$"):
            running.result(60)
        if fault == "client":
            with pytest.raises(ehi.InputError, match="closed"):
                run_on_host(work, (), 1, 1, Monitor(), "toys")
    ehi.configure(cache=False)
    (tmp_path / "mended").touch()
    done.unlink()
    assert run_on_host(work, (), 40, 1, monitor, "toys")[0].tolist() == list(range(40))
    assert len(done.read_text().split()) <= 25


@pytest.mark.slow
def test_a_checkpoint_resumes_on_another_kind_of_processor(start):
    (start.folder / "script.py").write_text(WITH_CHECKPOINTS)
    finish(start("script.py"))
    saved = {path: path.stat().st_mtime_ns for path in start.folder.glob("kept/*")}
    older = {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2", "OPENBLAS_CORETYPE": "Nehalem"}
    finish(start("script.py", **older, GLIBC_TUNABLES="glibc.cpu.hwcaps=-AVX2,-FMA"))
    assert len(saved) >= 2
    assert {path: path.stat().st_mtime_ns for path in start.folder.glob("kept/*")} == saved


@pytest.mark.slow
def test_dask_gives_the_same_map_and_toys_and_resumes(client, tmp_path):
    def model(recoil, *more):
        return ehi.SpinIndependent()(recoil, *more) * (recoil / 10) ** power

    def run(**options):
        found = ehi.parameter_map(lik, {"mass": np.linspace(6, 12, 20)}, **options)
        return np.append(found.neg2_log_l, ehi.best_fit(lik, toys=100).signal_test.p_value)

    power = -2.0
    lik = ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=model))
    alone, power = run(), 1.0
    ehi.configure(cache=False, executor=client.get_executor())
    assert run(checkpoint=tmp_path) == approx(alone, abs=1e-9)
    assert list(tmp_path.glob("map-*.npz"))
    assert run(checkpoint=tmp_path) == approx(alone, abs=1e-9)


@pytest.mark.slow
def test_the_command_runs_on_a_scheduler(client, start):
    line = ["-m", "ehijax", "scan", "cdms-ii-si", "--mass", "9", "--points", "5", "--json"]
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    alone, shared = (
        json.loads(finish(start(*line, *more))[0])
        for more in ([], ["--scheduler", client.scheduler.address])
    )
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    np.testing.assert_allclose(shared["delta_l"], alone["delta_l"], atol=1e-9)


@pytest.mark.slow
def test_a_killed_worker_costs_its_block_and_shared_inputs_travel_once(client, tmp_path):
    shared = np.random.default_rng(0).random(250_000)

    def work(chosen):
        with (tmp_path / "log").open("a") as log:
            print(chosen.start, file=log)
        if chosen.start == 20 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.1)
        return shared[chosen], [os.getpid()]

    def sizes(dask_scheduler):
        specs = (task.run_spec for task in dask_scheduler.tasks.values())
        return [len(cloudpickle.dumps(spec)) for spec in specs]

    ehi.configure(cache=False, executor=client.get_executor())
    with ThreadPoolExecutor(1) as beside:
        running = beside.submit(run_on_host, work, (), 100, 1, Monitor(), "toys")
        while len(sent := client.run_on_scheduler(sizes)) < 50 and not running.done():
            time.sleep(0.05)
        values, workers = running.result()
    np.testing.assert_array_equal(values, shared[:100])
    assert len(sent) >= 50
    assert sum(size > shared.nbytes for size in sent) == 1
    assert len(set(workers)) == 3  # the one that took the dead one's place joined late
    assert 100 < len((tmp_path / "log").read_text().split()) <= 103
