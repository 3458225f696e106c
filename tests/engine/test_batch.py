"""`solve_batch` on one device, and everything on several devices and processes."""

import io
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax._runtime import display, memory
from tests.instances import assert_trees_close, commuting, draw, member, stack, violation


def solve(arguments, **options):
    """With every argument batched and the default chunk, these calls share one program."""
    return dc.solve_batch(dc.PrivateBroadcast(**arguments), **options)


def batch_of(*shape):
    return commuting(0, 2, shape, lam=np.random.default_rng(1).uniform(1.1, 3, shape))


@pytest.mark.parametrize("shape", [(0,), (3, 0), (1,), (1, 1), (7,), (2, 3, 2), (5120,), (21_000,)])
def test_every_field_gains_the_batch_axes(shape):
    arguments, x = batch_of(*shape)
    solution = solve(arguments)
    assert {a.shape[: len(shape)] for a in jax.tree.leaves(solution)} == {shape}
    assert solution.x.shape == x.shape
    assert np.shape(solution.message) == shape
    assert np.all(solution.converged)
    np.testing.assert_allclose(solution.x, x, rtol=0, atol=1e-6)
    assert ("status: empty" if 0 in shape else f"status: {x.size // 4} CONVERGED") in repr(solution)


def test_leading_axes_broadcast_as_in_numpy():
    arguments, x = commuting(0, 2, (3, 1), lam=np.array([1.2, 1.5, 2, 3]))
    assert x.shape == (3, 4, 2, 2)
    assert_trees_close(solve(arguments).x, x, 1e-7)
    arguments["cap"] = np.stack([arguments["cap"], 0 * arguments["cap"]])
    assert_trees_close(solve(arguments).x, np.stack([x, 0 * x]), 1e-7)


def test_one_program_serves_every_size_of_batch(compilations):
    solve(batch_of(2)[0])
    problems = [dc.PrivateBroadcast(**batch_of(*s)[0]) for s in [(1,), (33,), (5, 9), (6000,)]]
    compilations.clear()
    for problem in problems:
        dc.solve_batch(problem, tol=1e-7)
    assert compilations == []


def test_invalid_instances_leave_the_others_unchanged():
    arguments, _ = batch_of(40)
    clean = solve(arguments)
    arguments["sigma1"][0] = np.nan
    arguments["sigma2"][5, 0, 1] += 1
    arguments["cap"][17] *= -1
    arguments["lam"][39] = 0.5
    bad = np.isin(np.arange(40), [0, 5, 17, 39])
    solution = solve(arguments)
    np.testing.assert_array_equal(solution.status, bad * dc.Status.INVALID_INPUT)
    assert "invalid input" in solution.message[5]
    broken = member(solution, bad)
    assert all(np.isnan(a).all() for a in (broken.x, broken.value, broken.lower_bound))
    assert_trees_close(member(solution, ~bad), member(clean, ~bad), 1e-13)


def test_regrouped_problems_match_single_solves():
    # Two chunks, each larger than two tiles of Newton's method, with one start or with several.
    problems = [draw("common real", seed, beta=0.6 if seed % 7 else 1.2) for seed in range(150)]
    solutions = dc.solve_batch(stack(problems), chunk_size=np.int64(100))
    assert np.all(solutions.converged)
    assert violation(stack(problems), solutions.x) <= 1e-13
    singles = stack([dc.solve(problem) for problem in problems])
    assert_trees_close(solutions.value, singles.value, 1e-9)
    np.testing.assert_array_equal(solutions.optimality, singles.optimality)


def test_init_may_bring_the_batch_axes_and_each_instance_has_its_own_status():
    problem = dc.PrivateBroadcast([[1]], [[3]], [[4]], 2)
    init = np.array([1, 4, 1]).reshape(3, 1, 1)
    solution = dc.solve_batch(
        problem, init=init, tol=1e-14, max_steps=1, history=True, chunk_size=2
    )
    assert solution.history.value.shape == (3, 1)
    np.testing.assert_array_equal(solution.steps, [0, 1, 0])
    np.testing.assert_array_equal(solution.status, [0, dc.Status.MAX_STEPS, 0])
    assert_trees_close(solution.x[::2], 1, 1e-7)


def test_bad_options_raise():
    arguments, _ = batch_of(3)
    for chunk_size in (0, 1.5):
        with pytest.raises(ValueError, match="chunk_size"):
            solve(arguments, chunk_size=chunk_size)
    with pytest.raises(ValueError, match=r"init has batch shape \(4,\)"):
        solve(arguments, init=np.zeros((4, 2, 2)))


def test_work_too_large_for_memory_is_refused():
    arguments, _ = batch_of(3)
    with pytest.raises(MemoryError, match="lower chunk_size"):
        solve(arguments, chunk_size=10**13)
    for axis, name in enumerate(("sigma1", "sigma2", "cap")):
        arguments[name] = np.ones((10**4, *[1] * (axis + 1), 1, 1)) * np.eye(2)
    with pytest.raises(MemoryError, match="solve the batch in parts"):
        solve(arguments)


@pytest.mark.parametrize("shape", [(7,), (100_000, 2, 2), (3, 0)])
@pytest.mark.parametrize("dtype", [np.int32, np.complex128])
def test_room_for_results_is_aligned_as_xla_needs_to_adopt_it(shape, dtype):
    room = memory.aligned_zeros(shape, np.dtype(dtype))
    np.testing.assert_array_equal(room, np.zeros(shape, dtype), strict=True)
    assert room.size == 0 or room.ctypes.data % 64 == 0


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (False, True, True), (True, None, True), (True, False, False)],
)
def test_progress_shows_in_a_terminal_and_not_in_a_pipe(terminal, progress, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    # Every run counts as long, so that the clock plays no part.
    monkeypatch.setattr(display, "_SECONDS_BEFORE_BAR", 0)
    solve(batch_of(7)[0], progress=progress)
    assert "7/7" in stream.getvalue() if shown else stream.getvalue() == ""


def run_workers(*argument_lists, devices):
    """Run devices.py once for each list of arguments, all at the same time."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.engine.devices", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        return [(worker.communicate(timeout=600)[0], worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def test_four_devices_with_explicit_and_automatic_sharding():
    ((output, code),) = run_workers(["devices"], devices=4)
    assert code == 0, output


def test_two_processes_each_receive_the_whole_answer():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for output, code in run_workers(["hosts", port, 0], ["hosts", port, 1], devices=2):
        assert code == 0, output
