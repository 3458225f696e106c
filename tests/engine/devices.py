"""Checks that test_batch.py runs in new processes, since JAX fixes its devices at start-up."""

import sys
from unittest import mock

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dcprox_jax as dc
from dcprox_jax._runtime import platform
from tests.instances import assert_trees_close, commuting


def instances(count):
    arguments, x = commuting(0, 1, (count,), lam=np.linspace(1.1, 3, count))
    return dc.PrivateBroadcast(**arguments), x


def on_rows(problem, kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.device_put(problem, rows), rows


def devices():
    assert jax.device_count() == 4
    # More instances than a tile holds, so that the loop would like to move rows between devices.
    problem, x = instances(1024)
    placed, rows = on_rows(problem, AxisType.Explicit)
    with jax.set_mesh(rows.mesh):
        assert_trees_close(dc.solve_batch(placed, chunk_size=100).x, x, 1e-7)
        assert jax.eval_shape(dc.solve_batch, placed).x.shape == x.shape
    for kind in (AxisType.Auto, AxisType.Explicit):
        placed, rows = on_rows(problem, kind)
        with jax.set_mesh(rows.mesh):
            solution = jax.jit(jax.vmap(dc.solve))(placed)
        assert np.asarray(solution.converged).all()
        assert_trees_close(solution.x, x, 1e-7)
        assert solution.x.sharding.is_equivalent_to(rows, 3), solution.x.sharding
    # With a shared argument, whose gradient is the sum over all devices.
    problem, x = instances(8)

    def on_each_device(lam, problem):
        own = dc.PrivateBroadcast(problem.sigma1, problem.sigma2, problem.cap, problem.lam + lam)
        return jax.vmap(dc.solve)(own)

    def loss(lam):
        specs = PartitionSpec(), rows.spec
        solve = jax.shard_map(on_each_device, mesh=mesh, in_specs=specs, out_specs=rows.spec)
        solution = solve(lam, problem)
        return solution.x.sum() + solution.value.sum(), solution

    mesh = on_rows(problem, AxisType.Auto)[1].mesh
    slope, solution = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert_trees_close(solution.x, x, 1e-7)
    moved = [commuting(0, 1, (8,), lam=np.asarray(problem.lam) + step)[1] for step in (1e-6, -1e-6)]
    expected = np.sum(moved[0] - moved[1]) / 2e-6 + np.sum(np.log(x + np.asarray(problem.sigma2)))
    assert_trees_close(slope, expected, 1e-6)

    # Every other loop must keep its types too: the rescue, the large kernels and DCProx.
    for n, method in [(3, None), (128, None), (3, dc.DCProx())]:
        common = jax.eval_shape(
            lambda n=n: dc.synthetic.wishart(jax.random.key(0), n, batch=8, common=True)
        )
        each = jax.vmap(lambda problem, method=method: dc.solve(problem, method).value)
        solve = jax.shard_map(each, mesh=mesh, in_specs=rows.spec, out_specs=rows.spec)
        assert jax.eval_shape(solve, common).shape == (8,)
    other_device()


def other_device():
    """Two CPU devices stand in for an accelerator, which is the default, and for its host."""
    card, host = jax.devices()[:2]
    problem, x = instances(5)
    with (
        mock.patch.object(platform, "local_devices", return_value=[card]),
        mock.patch.object(platform, "gathers_on_device", return_value=True),
    ):
        for place in (host, card):
            solution = dc.solve_batch(jax.device_put(problem, place))
            assert_trees_close(solution.x, x, 1e-7)
            assert solution.x.devices() == {card}

    # One instance is solved where it lies, and each device gets its own choice of options.
    asked, one = [], jax.tree.map(lambda a: a[0], problem)

    def options(*_):
        asked.append(platform.default_device())
        return {}

    with mock.patch.object(platform, "compiler_options", options):
        for place in (card, host):
            solution = dc.solve(jax.device_put(one, place))
            assert_trees_close(solution.x, x[0], 1e-7)
            assert solution.x.devices() == {place}
    assert asked == [card, host]


def hosts(port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    # Unequal shares, and then a process with nothing to do.
    for count in (21, 1):
        problem, x = instances(count)
        solution = dc.solve_batch(problem, chunk_size=4)
        assert solution.x.shape == x.shape
        assert np.asarray(solution.converged).all()
        assert_trees_close(solution.x, x, 1e-7)


if __name__ == "__main__":
    {"devices": devices, "hosts": hosts}[sys.argv[1]](*sys.argv[2:])
