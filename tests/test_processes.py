"""Sharing blocks among devices and processes. Everything stays on loopback."""

import io
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from children import finish, free_port, starter

from ehijax import InputError
from ehijax.core import processes
from ehijax.core.channels import SocketChannel
from ehijax.core.ledger import Ledger, Monitor
from ehijax.core.processes import Team
from ehijax.core.sharing import share

X = np.arange(10.0)

#: Each item's result names the process that computed it. The first is slow, so both get some.
PAIR = """
import json, sys, time
import jax, numpy as np
import ehijax as ehi
from ehijax.core import blocks, processes
from ehijax.core.programs import program, side_by_side

way, place, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
ehi.configure()
if way == "join":
    processes.join(place, 2, rank, "job")
else:
    jax.config.update("jax_cpu_collectives_implementation", None)  # it would bind to the network
    jax.distributed.initialize(
        place, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=place
    )

def signed(*args, runner=blocks._runner):
    run = runner(*args)
    return lambda block: (time.sleep(0.1 * (1 - rank)), [x + 1j * rank for x in run(block)])[1]

blocks._runner = signed
scaled = program(lambda scale, x: scale * x)
found = side_by_side(lambda: blocks.run_blocks(scaled, 2.0, np.arange(999.0), 2, label="map"))

drawn = []
def draw(size, rng):
    drawn.append(size)
    return (blocks.run_blocks(scaled, 1.0, rng.random(size), 2048, label="toys").real,)

monitor = blocks.Monitor(checkpoint=f"{way}{rank}")
toys = [blocks.run_toys(draw, (), 3000, 0, monitor, "toys")[0].sum() for _ in range(2)]
print(json.dumps([found.real.tolist(), found.imag.tolist(), toys, drawn]))
"""

DEVICES = """
import jax, numpy as np
from ehijax.core import blocks
from ehijax.core.programs import program

traces, used = [], set()

def noted(variant, device, *rest, runner=blocks._runner):
    used.update(variant.executable(device)(2.0, np.ones(4)).devices())
    return runner(variant, device, *rest)

blocks._runner = noted
scaled = program(lambda scale, x: (traces.append(1), scale * x)[1])
found = blocks.run_blocks(scaled, 2.0, np.arange(999.0), 4)
print(np.array_equal(found, 2 * np.arange(999)), len(traces), len(used))
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    yield from starter(tmp_path_factory.mktemp("processes"))


@pytest.fixture
def pool():
    with ThreadPoolExecutor(3) as threads:
        yield threads
    processes.leave()


def pair(for_leader=True):
    with socket.create_server(("127.0.0.1", 0)) as server:
        near = SocketChannel(socket.create_connection(server.getsockname()))
        far = SocketChannel(server.accept()[0])
    return Team(0, {1: far}, for_leader), Team(1, {0: near}, for_leader)


def doubled(team, x=X, task="double", before=lambda: None, on_block=lambda: None):
    def work(tasks, inputs):
        before()
        while (block := tasks.take()) is not None:
            on_block()
            tasks.give(block, [2 * inputs[0][2 * block : 2 * block + 2]])

    with Ledger(len(x), 2, Monitor(), "", str) as ledger:
        return share(team, ledger, task, [x], work)[0]


def test_a_slow_process_does_less_and_all_get_the_leaders_result(pool):
    (leader, other), taken, over = pair(), [], threading.Event()

    def count():
        taken.append(1)
        if len(taken) == 5:
            over.set()

    first = pool.submit(doubled, leader, before=over.wait)
    np.testing.assert_array_equal(doubled(other, X + 1e-15, on_block=count), 2 * X)
    np.testing.assert_array_equal(first.result(), 2 * X)


@pytest.mark.filterwarnings("ignore:process 1 has other inputs")
def test_other_inputs_are_never_mixed(pool):
    leader, other = pair(for_leader=False)
    first = pool.submit(doubled, leader)
    np.testing.assert_array_equal(doubled(other, X + 1), 2 * X + 2)
    np.testing.assert_array_equal(first.result(), 2 * X)

    leader, other = pair()
    for run in (pool.submit(doubled, leader), pool.submit(doubled, other, task="treble")):
        with pytest.raises(InputError, match="process 1 has other inputs"):
            run.result()


@pytest.mark.parametrize("dead", [0, 1])
def test_a_lost_process_is_named(pool, dead):
    teams, holds_a_block = pair(), threading.Event()

    def die():
        holds_a_block.set()
        raise KeyboardInterrupt

    dying = pool.submit(doubled, teams[dead], on_block=die)
    with pytest.raises(InputError, match=f"lost process {dead}"):
        doubled(teams[1 - dead], before=holds_a_block.wait)
    assert isinstance(dying.exception(), KeyboardInterrupt)


@pytest.mark.parametrize(("rank", "message"), [(0, "process 1, 2 of 3"), (1, "did not answer")])
def test_a_missing_process_is_named(monkeypatch, rank, message):
    monkeypatch.setattr(processes, "JOIN_SECONDS", 0.2)
    with pytest.raises(InputError, match=message):
        processes.join(f"127.0.0.1:{free_port()}", 3, rank, "job")


def test_strangers_and_other_jobs_are_turned_away(pool, monkeypatch):
    monkeypatch.setattr(processes, "JOIN_SECONDS", 60)
    bound, create = [], socket.create_server
    port = free_port()
    monkeypatch.setattr(socket, "create_server", lambda x, **k: bound.append(x) or create(x, **k))
    leader = pool.submit(processes.join, f"localhost:{port}", 3, 0, "job")
    with pytest.raises(InputError, match="another command"):
        processes.join(f"localhost:{port}", 3, 1, "another job")
    with socket.create_connection(("127.0.0.1", port)) as stranger:
        stranger.sendall(b"hello " * 20)
    for _ in range(2):
        processes.join(f"localhost:{port}", 3, 1, "job")
    with pytest.raises(InputError, match="two processes have --process-id 1"):
        leader.result()
    assert bound == [("127.0.0.1", port)]


def test_objects_do_not_cross_the_line():
    leader, other = pair()
    with pytest.raises(ValueError, match="allow_pickle"):
        other.channels[0].send(np.array([None]))
    with io.BytesIO() as stream:
        np.save(stream, np.array([None]), allow_pickle=True)
        other.channels[0]._write(stream.getvalue())
    with pytest.raises(ConnectionError):
        leader.channels[1].receive()


def test_every_device_works_from_one_trace(start):
    assert finish(start("-c", DEVICES, JAX_NUM_CPU_DEVICES=3))[0].split() == ["True", "1", "3"]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["join", "jax.distributed"])
def test_two_processes_share_a_run_and_resume_together(start, way):
    for draws in ([2048, 952], []):  # the second time, the cache is warm and the toys are saved
        place = f"127.0.0.1:{free_port()}"
        both = [start("-c", PAIR, way, place, str(rank)) for rank in (0, 1)]
        first, second = (json.loads(finish(x)[0].splitlines()[-1]) for x in both)
        assert first == second
        values, workers, toys, drawn = first
        assert (values, set(workers), drawn) == (list(range(0, 1998, 2)), {0, 1}, draws)
        assert toys[0] == toys[1] == pytest.approx(1500, abs=60)
    assert not (start.folder / f"{way}1").exists()
