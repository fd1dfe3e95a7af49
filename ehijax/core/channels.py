"""Lines between two processes, which carry lists of plain arrays and never anything executable."""

import abc
import contextlib
import io
import itertools
import socket
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

_LENGTH = struct.Struct("!Q")
_PIECE = 1 << 20
#: After a minute of silence the system asks whether the other host is there, and gives up on it
#: after another. A host answers for its process, however long that computes.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}
_WAIT_MS = 60_000


class Channel(abc.ABC):
    """Waits for as long as the other process lives, and raises `OSError` once it is gone."""

    def send(self, *arrays: Any) -> None:
        """Send arrays, numbers or strings as one message."""
        stream = io.BytesIO()
        for array in arrays:
            np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)
        self._write(stream.getvalue())

    def receive(self) -> Sequence[np.ndarray]:
        """The next message."""
        message = self._read()
        stream, arrays = io.BytesIO(message), []
        try:
            while stream.tell() < len(message):
                arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
        except ValueError:
            raise ConnectionError("not a message of ehijax") from None
        return arrays

    @abc.abstractmethod
    def close(self) -> None:
        """End the line, and with it every wait at either end."""

    @abc.abstractmethod
    def _write(self, message: bytes) -> None: ...

    @abc.abstractmethod
    def _read(self) -> bytes: ...


class SocketChannel(Channel):
    """A TCP connection."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._connection.close()

    def _write(self, message: bytes) -> None:
        self._connection.sendall(_LENGTH.pack(len(message)) + message)

    def _read(self) -> bytes:
        (length,) = _LENGTH.unpack(read_exactly(self._connection, _LENGTH.size))
        return read_exactly(self._connection, length)


class StoreChannel(Channel):
    """Numbered entries in the key-value store of `jax.distributed`, which watches for deaths."""

    def __init__(self, store: Any, here: int, there: int) -> None:
        self._store = store
        self._outgoing = (f"ehijax/{here}/{there}/{n}" for n in itertools.count())
        self._incoming = (f"ehijax/{there}/{here}/{n}" for n in itertools.count())
        self._closed = False

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._write(b"closed")
        self._closed = True

    def _write(self, message: bytes) -> None:
        try:
            self._store.key_value_set_bytes(next(self._outgoing), message)
        except (RuntimeError, ValueError) as error:
            raise ConnectionError(str(error)) from None

    def _read(self) -> bytes:
        key = next(self._incoming)
        while not self._closed:
            try:
                message = self._store.blocking_key_value_get_bytes(key, _WAIT_MS)
                self._store.key_value_delete(key)
            except RuntimeError as error:
                self._closed = "DEADLINE_EXCEEDED" not in str(error)
            else:
                if message != b"closed":
                    return message
                self._closed = True
        raise ConnectionError("the line is closed")


def read_exactly(connection: socket.socket, length: int) -> bytes:
    """`length` bytes. Memory is taken as they arrive, so a false length costs nothing."""
    data = bytearray()
    while len(data) < length:
        if not (piece := connection.recv(min(length - len(data), _PIECE))):
            raise ConnectionError("the line is closed")
        data += piece
    return bytes(data)
