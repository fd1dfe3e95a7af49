"""The few lengths that arrays take on their way into a program, so that it serves many inputs."""

from typing import Any, Literal

from ehijax.core.host import namespace


def size_class(length: int) -> int:
    """The first of 8, 16, 32, 64, 96, 128, 192, 256, 384, ... that holds `length`."""
    power = max(8, 1 << (length - 1).bit_length())
    return 3 * power // 4 if power > 64 and 4 * length <= 3 * power else power


def padded(x: Any, length: int, fill: float | Literal["edge"] = 0, axis: int = 0) -> Any:
    """`x` lengthened along `axis`, with a number or with copies of its last entry."""
    if x.shape[axis] == length:
        return x
    xp, shape = namespace(x), list(x.shape)
    shape[axis] = length - shape[axis]
    filler = xp.take(xp.asarray(x), xp.array([-1]), axis) if fill == "edge" else fill
    return xp.concatenate([x, xp.broadcast_to(xp.asarray(filler, x.dtype), shape)], axis)
