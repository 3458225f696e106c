"""The choices made for accelerators, run on this machine."""

import re

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax._runtime import memory, platform
from tests.instances import assert_trees_close, normal, objective


def test_an_accelerators_kernels_give_proven_answers(accelerator):
    # Wide channels need a QR factorisation, and five rows an eigendecomposition from the library.
    rng = np.random.default_rng(0)
    h1, h2 = normal(rng, (27, 3, 7), True), normal(rng, (27, 2, 7), True)
    problem = dc.PrivateBroadcast.from_channels(h1, h2, np.eye(7), 1.5)
    solution = dc.solve_batch(problem)
    assert np.all(solution.converged)
    assert_trees_close(objective(problem, solution.x), solution.lower_bound, 1e-9)


@pytest.mark.parametrize("common", [False, True])
def test_a_batch_and_its_gradient_send_a_gpu_no_qr_and_no_svd(common, accelerator):
    # jaxlib may run those one matrix at a time.
    def loss(h):
        problem = dc.PrivateBroadcast.from_channels(*h, np.eye(40), 1.5)
        if common:
            problem = dc.CommonBroadcast.from_channels(*h, np.eye(40), 0.9, 0.6, 1.5)
        solution = dc.solve_batch(problem)
        return sum(a.real.sum() for a in jax.tree.leaves((solution.x, solution.value))), solution

    h = jax.ShapeDtypeStruct((2, 70, 17, 40), complex)
    exported = jax.export.export(jax.jit(jax.grad(loss, has_aux=True)), platforms=["cuda"])(h)
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert any("syevd" in call for call in calls)
    assert not [call for call in calls if re.search("qr|svd", call, re.IGNORECASE)]


def test_a_rescue_inside_jit_fits_a_16_gb_card(accelerator):
    # No chunk can be resized there, and dense steps for a whole one would take 55 GiB.
    problem = jax.eval_shape(
        lambda key: dc.synthetic.rayleigh(key, 14, batch=10_000, common=True), jax.random.key(0)
    )
    compiled = jax.jit(dc.solve_batch).lower(problem).compile()
    assert memory.bytes_to_run(compiled) < 9 * 2**30


def test_the_default_device_decides(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert platform.name() == "cpu"
            assert platform.compiler_options(4, optimise=False)


def test_an_accelerator_gets_no_options_meant_for_a_cpu(accelerator):
    assert platform.compiler_options(4, optimise=True) == {}
    assert not platform.has_quick_compiler()
    assert not platform.limits_lapack_threads(1000)
