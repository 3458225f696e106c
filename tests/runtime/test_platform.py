"""The choices made for accelerators, run on this machine."""

import re
import types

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
    assert not platform.calls_lapack()


def test_what_a_device_already_holds_is_not_counted_as_room(monkeypatch):
    stats = {"bytes_limit": 8 * 2**30, "bytes_in_use": 8 * 2**30}
    card = types.SimpleNamespace(memory_stats=lambda: stats)
    monkeypatch.setattr(platform, "default_device", lambda: card)
    with pytest.raises(MemoryError, match="in parts"):
        memory.require_room_for_results(np.zeros(8), 1000)
    stats["bytes_in_use"] = 0
    memory.require_room_for_results(np.zeros(8), 1000)


@pytest.mark.parametrize("shape", [(2, 1, 2), (3, 2, 1, 2)])
def test_a_tpu_refuses_complex128_and_names_the_remedy(shape, monkeypatch):
    monkeypatch.setattr(platform, "name", lambda: "tpu")

    def rate(h):
        return dc.downlink_capacity(h, power=1).rate

    for function in (rate, jax.jit(rate)):
        with pytest.raises(ValueError, match=r"TPU has no complex128.*complex64"):
            function(np.ones(shape, complex))


def test_the_command_computes_in_single_precision_on_a_tpu(monkeypatch, tmp_path):
    monkeypatch.setattr(platform, "name", lambda: "tpu")
    monkeypatch.setattr(dc.cli, "_configure_jax", lambda cache: None)
    np.savez(tmp_path / "in.npz", h=np.array([[[1j, 0]], [[0, 1]]]))
    words = ["downlink", str(tmp_path / "in.npz"), "--power", "6", "--axes", "user rx tx"]
    assert dc.cli.main([*words, "--out", str(tmp_path / "out.npz")]) == 0
    found = dc.files.load_result(tmp_path / "out.npz")
    assert found["precoders"].dtype == np.complex64
    assert found["rate"] == pytest.approx(4, rel=1e-4)
