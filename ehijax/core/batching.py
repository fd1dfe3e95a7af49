"""Mapping a function over many inputs in bounded memory, on every device there is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ehijax.core.blocks import map_blocks, on_cpu

#: Numbers that one batch may hold in a work array. A CPU is fastest within its cache; an
#: accelerator needs wide batches to be busy.
_BATCH_NUMBERS = {"cpu": 1 << 17, "accelerator": 1 << 25}


def batch_size(numbers_per_item: int, *, at_least: int = 1) -> int:
    """How many items to batch on this back end, given the size of one item's work array."""
    return max(at_least, _BATCH_NUMBERS["cpu" if on_cpu() else "accelerator"] // numbers_per_item)


def map_devices(function: Callable[[Any, Any], Any], shared: Any, items: Any, size: int) -> Any:
    """`function(shared, item)` for each item: split over all devices, then batched by `vmap`.

    Every process of a multi-host run gets the whole result.
    """

    def local(shared: Any, items: Any) -> Any:
        return map_blocks(jax.vmap(lambda item: function(shared, item)), items, size)

    devices = jax.devices("cpu" if on_cpu() else None)
    total = _length(items)
    if len(devices) == 1 or total == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return local(shared, items)

    def gathered(shared: Any, items: Any) -> Any:
        # Items are dealt round like cards, so hard neighbours land on different devices.
        mine = jax.tree.map(lambda x: x[:, 0], items)
        return lax.all_gather(local(shared, mine), "device", axis=1)

    dealt = jax.tree.map(
        lambda x: x.reshape(len(x) // len(devices), len(devices), *x.shape[1:]),
        _pad(items, len(devices)),
    )
    results = jax.shard_map(
        gathered,
        mesh=Mesh(np.array(devices), ("device",)),
        in_specs=(PartitionSpec(), PartitionSpec(None, "device")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, dealt)
    return _merged(results, total)


def _merged(results: Any, total: int) -> Any:
    """`results` with their first two axes made one, less the padding."""
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:total], results)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _pad(items: Any, multiple: int) -> Any:
    """`items` with the last one repeated until their number divides by `multiple`."""
    extra = -_length(items) % multiple
    if not extra:
        return items
    return jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], extra, axis=0)]), items)
