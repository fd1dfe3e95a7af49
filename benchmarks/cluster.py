"""A large map on a local Dask cluster whose workers have one core each."""

import os
from collections.abc import Iterator

import numpy as np
from distributed import Client, LocalCluster

import ehijax as ehi
from benchmarks.timing import Target, once
from benchmarks.workloads import WIMP


def two_workers(quick: bool) -> Iterator[Target]:
    """Two workers against one. The scheduler and this process share their cores."""
    if not hasattr(os, "sched_setaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        return
    size = 30 if quick else 70
    pair = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    axes = {"mass": np.geomspace(6, 30, size), "fn_fp": np.linspace(-0.6, 1, size)}
    lik, seconds, maps = ehi.Likelihood(pair, WIMP), [], []
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        ehi.configure(cache=False, executor=client.get_executor())
        for count, core in enumerate(cores[:2], 1):
            known = set(client.nthreads())
            cluster.scale(count)
            client.wait_for_workers(count)
            client.run(_keep_to, core, workers=list(set(client.nthreads()) - known))
            ehi.parameter_map(lik, {name: x[:5] for name, x in axes.items()})  # each compiles
            found, time = once(lambda: ehi.parameter_map(lik, axes))
            seconds.append(time)
            maps.append(found.neg2_log_l)
        ehi.configure(cache=False)
    name, check = f"a {size} × {size} map on two Dask workers", f"{np.ptp(maps, 0).max():.1g} apart"
    yield Target(name, seconds[1], seconds[0] / seconds[1], "× as fast as one", 1.7, True, check)


def _keep_to(core: int) -> None:
    for thread in os.scandir("/proc/self/task"):
        os.sched_setaffinity(int(thread.name), {core})
