import gc
import os

import jax
import pytest

from dcprox_jax._runtime import platform

# Compiling takes nearly all of the suite's time, and these flags more than halve it. XLA reads
# them when the first array is made. It aborts on one that it does not know, and later releases lack
# the last two. The passes only make loops faster, and each core has a worker already.
flags = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=simplify-while-loops,while-loop-constant-sinking",
]
if jax.__version_info__ < (0, 11):
    flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
if os.environ.get("TEST_AS_USERS_COMPILE"):
    flags = []
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Source locations and frequent garbage collection are a third of the cost of tracing and lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(1_000_000, 50, 100)

pytest.register_assert_rewrite("tests.instances")


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles a program."""
    seen = []

    def listen(event, *_, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, "JAX no longer reports compilations under this name"
    seen.clear()
    # JAX 0.7 cannot remove a listener, and one left behind does no harm.
    return seen


@pytest.fixture
def accelerator(monkeypatch):
    """Make every choice as for a GPU, and run the result on this machine.

    JAX keeps traces by shape, so a test of kernels needs shapes that no other test uses.
    """
    monkeypatch.setattr(platform, "name", lambda: "gpu")
    monkeypatch.setattr(
        platform, "choose", lambda *operands, cpu, accelerator: accelerator(*operands)
    )
