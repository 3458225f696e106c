"""Working under a device mesh that the caller has chosen."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from . import platform
from .tracing import is_traced

T = TypeVar("T")


def is_split_across_devices(tree: Any) -> bool:
    """Whether a leaf may be sharded, which makes moving its rows costly."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def is_on(device: jax.Device, array: Any) -> bool:
    """Whether a concrete array lies in the memory of this device, and of no other."""
    alone = jax.sharding.SingleDeviceSharding(device)
    return isinstance(array, jax.Array) and array.sharding.is_equivalent_to(alone, array.ndim)


def following_placement(tree: Any) -> Any:
    """A context whose default device is the one to which the arrays are committed, if any.

    `jit` runs there whatever the default, so choices that depend on the device must follow it.
    """
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    devices = {device for a in arrays if a.committed for device in a.devices()}
    is_elsewhere = len(devices) == 1 and platform.default_device() not in devices
    return jax.default_device(devices.pop()) if is_elsewhere else contextlib.nullcontext()


def varying_alike(tree: T) -> T:
    """`tree`, with each leaf typed as differing between devices wherever any leaf does.

    Inside `jax.shard_map` a loop's state must keep its type. A constant does not differ between
    devices, but what replaces it does.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    # `where(c, a, a)` is a, but takes on the type of c, which here depends on every leaf.
    either = functools.reduce(jnp.logical_or, (jnp.any(leaf.ravel()[:1] == 0) for leaf in leaves))
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`. In `jax.shard_map`, whose types it breaks under `vmap`, all branches run."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.switch(index, branches)
    results = [branch() for branch in branches]
    return jax.tree.map(lambda *cases: jax.lax.select_n(index, *cases), *results)


def with_automatic_sharding(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, leaving explicit mesh axes to the compiler. A `vmap` keeps its own axis.

    JAX's rules for loops, gathers and `stack` reject explicitly sharded batches.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*args)


def without_mesh() -> Any:
    """A context in which the caller's `jax.set_mesh` has no effect. Not for use while tracing."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))
