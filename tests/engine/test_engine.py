"""The engine, on an entry point that costs nothing to compile: square roots by Heron's method."""

import dataclasses
import gc
import io
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcprox_jax import Status
from dcprox_jax._engine import engine, programs
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Result
from dcprox_jax._inputs.arguments import POSITIVE
from dcprox_jax._inputs.checked import Arguments
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._runtime import display, loop, platform
from dcprox_jax._runtime.compile import Workload

QUICK, THOROUGH = 8, 80  # steps; the first are enough up to about 100
WORKLOAD, STOPPING = Workload(size=4, entries=32), Stopping.read(float, 1e-14)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Root(Result):
    root: jax.Array
    stage: jax.Array
    status: jax.Array


@jax.custom_jvp
def attach(square, root):
    return root


attach.defjvp(lambda primals, tangents: (attach(*primals), tangents[0] / (2 * attach(*primals))))


@pytest.fixture
def roots():
    """A new entry point, which notes each stage that is traced."""

    def function(arguments, stopping, stage):
        tol, limit = stopping.tol, jnp.minimum(stage, stopping.step_limit)
        run.traced.append(stage)
        square = jax.lax.stop_gradient(arguments["square"])
        root, _ = loop.run(
            lambda s: (abs(s[0] ** 2 / square - 1) > tol) & (s[1] < limit),
            lambda s: ((s[0] + square / s[0]) / 2, s[1] + 1),
            (jnp.ones_like(square), jnp.int32(0)),
            entries=16,
            cpu_tile=4,
        )
        status = jnp.where(abs(root**2 / square - 1) <= tol, 0, int(Status.STALLED))
        return Root(attach(arguments["square"], root), jnp.int32(stage), status.astype(jnp.int32))

    def run(square, workload=WORKLOAD, stages=(QUICK, THOROUGH), **options):
        square = square if isinstance(square, jax.Array) else np.asarray(square, float)
        arguments = Arguments({"square": square}, {"square": POSITIVE})
        return engine.run(Plan(function, workload, stages), arguments, STOPPING, **options)

    run.traced = []
    return run


@pytest.fixture
def efforts(monkeypatch):
    """Whether each program was optimised, on a machine where the user has set no level."""
    seen, options = [], platform.compiler_options
    monkeypatch.setattr(platform, "has_quick_compiler", lambda: True)
    monkeypatch.setattr(platform, "compiler_options", lambda n, o: seen.append(o) or options(n, o))
    return seen


def test_a_later_stage_is_compiled_only_for_an_instance_that_needs_it(roots):
    assert roots(4.0).root == pytest.approx(2, rel=1e-14)
    assert roots.traced == [QUICK]
    assert roots(1e12).root == pytest.approx(1e6, rel=1e-14)
    assert roots.traced == [QUICK, THOROUGH]


@pytest.mark.parametrize("stragglers", [0, 3, 900])
def test_only_unfinished_rows_of_a_batch_go_to_the_later_stage(roots, stragglers):
    rng = np.random.default_rng(0)
    squares, hard = rng.uniform(1, 9, 1000), rng.permutation(1000) < stragglers
    squares[hard] *= 1e12
    squares[np.flatnonzero(~hard)[5]] = -1
    found = roots(squares.reshape(10, 100))
    valid = squares > 0
    np.testing.assert_array_equal(found.status.ravel(), ~valid * Status.INVALID_INPUT)
    np.testing.assert_allclose(found.root.ravel(), np.sqrt(np.where(valid, squares, np.nan)), 1e-14)
    np.testing.assert_array_equal(found.stage.ravel(), valid * np.where(hard, THOROUGH, QUICK))
    assert (THOROUGH in roots.traced) == (stragglers > 0)


def test_a_call_does_not_depend_on_how_earlier_ones_went(roots):
    assert roots(np.array([1e12] * 999 + [4])).stage[-1] == QUICK
    assert roots(np.array([4.0])).stage[-1] == QUICK


def test_inside_a_transformation_only_the_last_stage_is_traced(roots):
    assert jax.jit(roots)(1e12).converged
    assert roots.traced == [THOROUGH]
    assert gc.isenabled()  # it was paused meanwhile


def test_a_wrong_value_raises_before_anything_compiles_and_after(roots, compilations):
    with pytest.raises(ValueError, match="square must be finite and positive"):
        roots(-1.0)
    assert (compilations, roots.traced) == ([], [])
    roots(1.0)
    with pytest.raises(ValueError, match="square must be finite and positive"):
        roots(np.nan)


def test_batches_of_any_length_share_one_trace(roots):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(lambda a, s, _: Root(a["square"], s.tol, jnp.int32(0)), n=1)
    for count in (1, 7, 300, 2000):
        arguments = Arguments({"square": np.ones(count)}, {"square": POSITIVE})
        assert engine.run(Plan(once, WORKLOAD), arguments, STOPPING).root.shape == (count,)


@pytest.mark.parametrize("shape", [(), (5,), (1000,)])
def test_a_repeated_call_is_optimised_before_the_tenth(roots, efforts, compilations, shape):
    for _ in range(9):
        roots(np.full(shape, 2.0))
    assert (efforts[0], efforts[-1]) == (False, True)
    compilations.clear()
    assert np.allclose(roots(np.full(shape, 9.0)).root, 3)
    assert compilations == []


def test_much_work_is_optimised_at_once_and_one_tiny_instance_never(roots, efforts):
    roots(np.full(20_000, 2.0))
    assert set(efforts) == {True}
    efforts.clear()
    for _ in range(20):
        roots(2.0, Workload(size=4, entries=16))
    assert set(efforts) == {False}


@pytest.mark.parametrize("chunk_size", [None, 4], ids=["kept", "solved again"])
def test_two_derivatives_through_chunks(roots, chunk_size):
    squares, workload = jnp.linspace(1.0, 9.0, 21), Workload(4, 2048)  # four fill a chunk

    def slopes(squares):
        return jax.grad(lambda s: roots(s, workload, chunk_size=chunk_size).root.sum())(squares)

    np.testing.assert_allclose(jax.jit(slopes)(squares), squares**-0.5 / 2, rtol=1e-13)
    for second in (jax.jacfwd(slopes), jax.jacrev(slopes)):
        expected = np.diag(-(squares**-1.5) / 4)
        np.testing.assert_allclose(jax.jit(second)(squares), expected, rtol=1e-13)


@pytest.mark.parametrize("count", [5, 21])
def test_a_gradient_takes_no_more_instances_at_once_than_chunk_size(count):
    widths = []
    noted = jax.custom_batching.custom_vmap(jnp.sqrt)
    noted.def_vmap(lambda width, _, squares: (widths.append(width) or jnp.sqrt(squares), True))

    def function(arguments, stopping, stage):
        root = attach(arguments["square"], noted(jax.lax.stop_gradient(arguments["square"])))
        return Root(root, jnp.int32(0), jnp.int32(0))

    def total(squares):
        arguments = Arguments({"square": squares}, {"square": POSITIVE})
        return engine.run(Plan(function, WORKLOAD), arguments, STOPPING, chunk_size=4).root.sum()

    squares = jnp.linspace(1.0, 9.0, count)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(squares), squares**-0.5 / 2, rtol=1e-13)
    assert max(widths) <= 4


def stage_sizes():
    usages = list(programs.usages.values())[-2:]
    return [[stage.rows for stage in usage.compiled.values()] for usage in usages]


def test_an_accelerator_pads_little_and_keeps_the_batch_on_the_device(
    roots, accelerator, monkeypatch
):
    squares = jnp.array([1e12, *range(1, 100)], float)
    monkeypatch.setattr("dcprox_jax._runtime.chunks.room_on_host", None)
    found = roots(squares)
    np.testing.assert_allclose(found.root, squares**0.5, rtol=1e-14)
    assert stage_sizes()[0] == [128]


def test_chunks_shrink_until_the_compiled_program_fits(roots, accelerator, monkeypatch):
    monkeypatch.setattr(platform, "device_memory", lambda: 100_000)
    assert np.allclose(roots(np.full(4096, 4.0), Workload(1, 1)).root, 2)
    stages = list(list(programs.usages.values())[-1].compiled.values())
    assert stages[0].needed > 100_000 > stages[-1].needed
    assert len(roots.traced) <= 3


def test_results_too_large_to_share_the_device_are_gathered_on_the_host(
    roots, accelerator, monkeypatch
):
    squares = jnp.arange(1.0, 4097.0)  # whose results take 64 KiB
    monkeypatch.setattr("dcprox_jax._runtime.chunks.room_on_device", None)
    monkeypatch.setattr(platform, "device_memory", lambda: 100_000)
    np.testing.assert_allclose(roots(squares, Workload(1, 1), chunk_size=64).root, squares**0.5)
    monkeypatch.setattr(platform, "device_memory", lambda: 60_000)
    with pytest.raises(MemoryError, match="solve the batch in parts"):
        roots(squares, Workload(1, 1), chunk_size=64)


@pytest.mark.parametrize(
    ("terminal", "quiet", "shown"),
    [(True, False, True), (True, True, False), (False, False, False)],
)
def test_a_long_compilation_is_announced_and_then_erased(terminal, quiet, shown, monkeypatch):
    stream, written = io.StringIO(), threading.Event()
    stream.isatty, stream.flush = lambda: terminal, written.set
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(display, "_SECONDS_BEFORE_NOTICE", 0)
    with display.compiling_notice(quiet):
        written.wait(60 if shown else 0.05)
    lines = stream.getvalue().split("\r")
    assert ("compiling" in lines[1] and lines[2] == " " * len(lines[1])) if shown else lines == [""]
