"""The processes that share a run, and how they find each other.

Process 0 leads: it has a line to each of the others, and they have none between them.
"""

import contextlib
import functools
import hashlib
import ipaddress
import socket
import struct
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax

import ehijax
from ehijax.core.channels import Channel, SocketChannel, StoreChannel, read_exactly
from ehijax.errors import InputError

#: How long processes wait for each other to start [s]. Once they have met there is no deadline.
JOIN_SECONDS = 300.0

_GREETING_SECONDS = 5.0
_RETRY_SECONDS = 0.1
#: A mark, the sender's number, and a digest of its job.
_GREETING = struct.Struct("!6sI32s")
_MARK = b"ehijax"


class Team(NamedTuple):
    """This process's place among several.

    Attributes:
        channels: by the number of the process at the other end.
        for_leader: whether only the leader's results are used, so that its inputs count for all.
    """

    rank: int
    channels: dict[int, Channel]
    for_leader: bool

    @contextlib.contextmanager
    def line(self, peer: int) -> Iterator[Channel]:
        """The channel to `peer`, in a context that puts its loss in plain words."""
        try:
            yield self.channels[peer]
        except OSError:
            raise InputError(
                f"lost process {peer}, which has stopped or been cut off; see its output, and start"
                " all processes again"
            ) from None

    def close(self) -> None:
        """Leave, so that nobody waits for this process."""
        for channel in self.channels.values():
            channel.close()


_joined: Team | None = None


def current_team() -> Team | None:
    """The team that `join` or `jax.distributed.initialize` made, or None for a lone process."""
    return _joined or (_team_of_jax() if jax.distributed.is_initialized() else None)


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    team = current_team()
    return team is None or team.rank == 0


def join(coordinator: str, processes: int, rank: int, job: str) -> None:
    """Meet the other processes at `coordinator`, a host and port. All must have the same `job`."""
    global _joined
    leave()
    host, _, port = coordinator.rpartition(":")
    address = "127.0.0.1" if host == "localhost" else host.strip("[]"), int(port)
    digest = hashlib.sha256(f"{ehijax.__version__} {processes} {job}".encode()).digest()
    deadline = time.monotonic() + JOIN_SECONDS
    if rank:
        _joined = Team(rank, {0: _call(address, rank, digest, deadline)}, for_leader=True)
    elif processes > 1:
        _joined = Team(0, _gather(address, processes, digest, deadline), for_leader=True)


def leave() -> None:
    """Undo `join`."""
    global _joined
    if _joined:
        _joined.close()
    _joined = None


def _gather(
    address: tuple[str, int], processes: int, job: bytes, deadline: float
) -> dict[int, Channel]:
    channels: dict[int, Channel] = {}
    with _listen(*address) as server, contextlib.ExitStack() as on_failure:
        while missing := [rank for rank in range(1, processes) if rank not in channels]:
            if (left := deadline - time.monotonic()) <= 0:
                raise InputError(
                    f"process {', '.join(map(str, missing[:8]))} of {processes} did not join within"
                    f" {JOIN_SECONDS:g} s; start each with the same --coordinator and its own"
                    " --process-id"
                )
            server.settimeout(left)
            with contextlib.suppress(OSError):  # time is up, or the caller is a stranger
                connection = on_failure.enter_context(server.accept()[0])
                connection.settimeout(_GREETING_SECONDS)
                rank, its_job = _greet(connection, 0, job)
                if its_job != job:
                    continue  # it sees the difference too, and says so; it may be another user's
                if rank not in missing:
                    raise InputError(f"two processes have --process-id {rank}; give each its own")
                channels[rank] = SocketChannel(connection)
        on_failure.pop_all()
    return channels


def _listen(host: str, port: int) -> socket.socket:
    """An address is bound as given. A name may mean loopback here, and the network to others."""
    try:
        try:
            both, six = False, ipaddress.ip_address(host).version == 6
        except ValueError:
            both = six = socket.has_dualstack_ipv6()
            host = ""
        family = socket.AF_INET6 if six else socket.AF_INET
        return socket.create_server((host, port), family=family, dualstack_ipv6=both)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"cannot listen on port {port} ({cause}); give --coordinator a free port on the host"
            " of process 0"
        ) from None


def _call(address: tuple[str, int], rank: int, job: bytes, deadline: float) -> Channel:
    place = "{}:{}".format(*address)
    while (left := deadline - time.monotonic()) > 0:
        try:
            with contextlib.ExitStack() as on_failure:
                connection = on_failure.enter_context(socket.create_connection(address, left))
                leader, its_job = _greet(connection, rank, job)
                if its_job != job:
                    raise InputError(
                        f"process 0 at {place} runs another command or version of ehijax; give all"
                        " the same, or choose another port"
                    )
                if leader == 0:  # a call to a free port of one's own host can reach oneself
                    on_failure.pop_all()
                    return SocketChannel(connection)
        except socket.gaierror as error:
            if error.errno != socket.EAI_AGAIN:
                raise InputError(f"unknown host {address[0]!r}; correct --coordinator") from None
        except OSError:
            pass  # process 0 may not have started yet
        time.sleep(_RETRY_SECONDS)
    raise InputError(
        f"process 0 did not answer at {place} within {JOIN_SECONDS:g} s; check that it runs on that"
        " host, and that the port is free and open"
    )


def _greet(connection: socket.socket, rank: int, job: bytes) -> tuple[int, bytes]:
    """Exchange numbers and jobs."""
    connection.sendall(_GREETING.pack(_MARK, rank, job))
    mark, its_rank, its_job = _GREETING.unpack(read_exactly(connection, _GREETING.size))
    if mark != _MARK:
        raise ConnectionError("not a process of ehijax")
    return its_rank, its_job


@functools.cache
def _team_of_jax() -> Team | None:
    """JAX's public ways to exchange data are collectives, which abort if one process is late."""
    rank, processes = jax.process_index(), jax.process_count()
    if processes == 1:
        return None
    try:
        from jax._src.distributed import global_state

        store = global_state.client
        for method in ("key_value_set_bytes", "blocking_key_value_get_bytes", "key_value_delete"):
            getattr(store, method)
    except (ImportError, AttributeError):
        warnings.warn(
            f"ehijax cannot share work through jax.distributed in JAX {jax.__version__}, so every"
            " process does all of it; use the command's --coordinator",
            stacklevel=2,
        )
        return Team(rank, {}, for_leader=False)
    peers = [0] if rank else range(1, processes)
    return Team(rank, {peer: StoreChannel(store, rank, peer) for peer in peers}, for_leader=False)
