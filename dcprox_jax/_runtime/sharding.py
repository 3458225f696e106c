"""Working under a device mesh that the caller has chosen."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def is_split_across_devices(tree: Any) -> bool:
    """Whether a leaf may be sharded, which makes moving its rows costly."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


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
