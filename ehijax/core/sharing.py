"""One run of blocks, shared among the processes of a team.

The leader keeps the ledger. Each of the others takes a block from it whenever it has a free thread,
and gets all the results at the end. So a slow process only does less, and nothing has a deadline.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ehijax.core.channels import Channel
from ehijax.core.ledger import Ledger, Tasks, fingerprint
from ehijax.core.processes import Team
from ehijax.errors import InputError

Arrays = Sequence[np.ndarray]
#: Computes blocks from the given inputs for as long as there are any to take.
Work = Callable[[Tasks, Arrays], None]

# A message starts with the number of a block, or with one of these.
_TAKE, _NONE, _DONE, _SAME, _ADOPT, _ALONE = range(-6, 0)
_DIFFERENT = (
    "process {} has other inputs than process 0; give all the same files, options, versions and"
    " kind of device"
)


def share(team: Team, ledger: Ledger, task: str, inputs: Arrays, work: Work) -> Arrays:
    """The results of a run that every process of `team` calls for.

    Args:
        task: what is to be computed, but for the values of the `inputs`.
    """
    identity = task, fingerprint(inputs)
    with _closed_on_failure(team):
        if team.rank:
            return _follow(team, ledger, identity, inputs, work)
        with ThreadPoolExecutor(len(team.channels)) as pool, _closed_on_failure(team):
            serving = {
                x: pool.submit(_serve, team, x, ledger, identity, inputs) for x in team.channels
            }
            work(ledger, inputs)
            helpers = [peer for peer, helped in serving.items() if helped.result()]
        results = ledger.results()
        for peer in helpers:
            with team.line(peer) as channel:
                channel.send(*results)
        return results


def share_restored(team: Team, ledger: Ledger) -> None:
    """Give every process the blocks that the leader found in its checkpoints."""
    for peer in team.channels:
        with team.line(peer) as channel:
            if team.rank:
                ledger.restore(channel.receive())
            else:
                channel.send(*ledger.finished())


@contextlib.contextmanager
def _closed_on_failure(team: Team) -> Iterator[None]:
    try:
        yield
    except BaseException:
        team.close()
        raise


def _serve(
    team: Team, peer: int, ledger: Ledger, identity: tuple[str, str], inputs: Arrays
) -> bool:
    """Deal blocks to `peer` until it is done. Returns whether it took part."""
    try:
        with team.line(peer) as channel:
            task, values = map(str, channel.receive())
            if (task, values) == identity:
                channel.send(_SAME)
            elif task == identity[0] and team.for_leader:
                channel.send(_ADOPT, *inputs)  # another kind of processor rounds differently
            else:
                channel.send(_ALONE)
                _object_to_inputs(team, peer)
                return False
            while (message := channel.receive())[0] != _DONE:
                if message[0] == _TAKE:
                    channel.send(_NONE if (block := ledger.take()) is None else block)
                else:
                    ledger.give(int(message[0]), message[1:])
            return True
    except BaseException:
        ledger.abandon()
        raise


def _follow(
    team: Team, own: Ledger, identity: tuple[str, str], inputs: Arrays, work: Work
) -> Arrays:
    with team.line(0) as channel:
        channel.send(*identity)
        answer, *adopted = channel.receive()
        if answer != _ALONE:
            work(_LeadersTasks(channel), adopted or inputs)
            channel.send(_DONE)
            return channel.receive()
    _object_to_inputs(team, team.rank)
    work(own, inputs)
    return own.results()


def _object_to_inputs(team: Team, peer: int) -> None:
    if team.for_leader:
        raise InputError(_DIFFERENT.format(peer))
    warnings.warn(f"{_DIFFERENT.format(peer)}, or each works alone", stacklevel=1)


class _LeadersTasks:
    """The leader's ledger, as seen from another process."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._lock, self._open = channel, threading.Lock(), True

    def take(self) -> int | None:
        with self._lock:
            if not self._open:
                return None
            self._channel.send(_TAKE)
            block = int(self._channel.receive()[0])
        return None if block == _NONE else block

    def give(self, block: int, arrays: Arrays) -> None:
        with self._lock:
            self._channel.send(block, *arrays)

    def abandon(self) -> None:
        self._open = False
