"""XLA's CUDA compiler, aimed at Colab's Tesla T4 from a machine that need have no GPU.

JAX can compile ahead of time for a device that is only described. Nothing can run on it, but the
compiler writes out the optimised program and the size of its buffers. This uses internals of
jax 0.7.2, Colab's version, which the `t4` extra pins.
"""

import contextlib
import functools
import importlib.util
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies
from jax.interpreters import mlir

from dcprox_jax._runtime import platform
from dcprox_jax._runtime.compile import compiling

from .report import Report

_CARD_BYTES = 15_828_320_256
_JAX_SHARE = 0.75  # of a card's memory, by default
_CARD = {
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": _CARD_BYTES,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_OPTIONS = {
    # Both would time kernels on the card.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    # These act on machine code only, so they change no loop and no buffer.
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_UNKNOWN_KERNEL = "stop_before_machine_code"


def is_installed() -> bool:
    return importlib.util.find_spec("jax_cuda12_plugin") is not None


@functools.cache
def _device() -> jax.Device:
    """The T4. The first call must precede any other use of JAX in this process."""
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.devices()  # loads the plugin

    # XLA asks a live cuSOLVER for the workspace of a Cholesky factorisation. A reversal stands in
    # for it: one kernel, with a result of the same size.
    reversal = mlir.lower_fun(
        lambda a: jax.lax.optimization_barrier(a[..., ::-1]), multiple_results=False
    )
    mlir.register_lowering(jax.lax.linalg.cholesky_p, reversal, platform="cuda")

    card = " ".join(f"{key}: {value}" for key, value in _CARD.items())
    target = f"""gpu_device_info {{ {card} }} platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 12 minor: 8 }}"""
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


@contextlib.contextmanager
def _as_on_the_card() -> Iterator[None]:
    """The library then chooses its kernels, chunks and tiles as it would on Colab."""
    memory = mock.patch.object(
        platform, "device_memory", return_value=int(_JAX_SHARE * _CARD_BYTES)
    )
    with jax.default_device(_device()), memory:
        yield


def _after_unknown_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, in a program that the compiler gives up on when it starts to emit machine code.

    That last step takes three quarters of the time, and the loops and buffers are settled before.
    """

    def program(*arguments: Any) -> Any:
        flag = jax.ffi.ffi_call(_UNKNOWN_KERNEL, jax.ShapeDtypeStruct((), bool))()
        flag, arguments = jax.lax.optimization_barrier((flag, arguments))
        return flag, function(*arguments)

    return program


def compile_for_t4(function: Callable[..., Any], *shapes: Any, machine_code: bool) -> Report:
    """Compile `function` for arguments like `shapes`, which are `jax.ShapeDtypeStruct`s."""
    on_card = jax.sharding.SingleDeviceSharding(_device())
    arguments = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card) for a in shapes]
    with _as_on_the_card(), compiling(quiet=True):
        program = function if machine_code else _after_unknown_kernel(function)
        traced = jax.jit(program).trace(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        try:
            traced.lower().compile(_OPTIONS | {"xla_dump_to": folder, "xla_dump_hlo_as_text": True})
        except jax.errors.JaxRuntimeError as error:
            if _UNKNOWN_KERNEL not in str(error):
                raise
        (text,) = Path(folder).glob("*after_optimizations.txt")
        (buffers,) = Path(folder).glob("*memory-usage-report.txt")
        return Report.read(text.read_text(), buffers.read_text())
