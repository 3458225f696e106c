"""What can be checked of GPUs and TPUs without one: the programs that would be sent to them."""

import re

import jax
import jax.numpy as jnp
import pytest

import dcprox_jax as dc

METHODS = [None, dc.DCProx(), dc.DCProx(inner=dc.EuclideanPDHG())]

# Large enough that products become dots, and small enough for the kernels that work across a batch.
PROBLEMS = {
    "private": lambda key, **options: dc.synthetic.rayleigh(key, 8, **options),
    "common": lambda key, **options: dc.synthetic.wishart(key, 8, common=True, **options),
    "brascamp_lieb": lambda key, **options: dc.BrascampLieb(
        *first_block(dc.synthetic.brascamp_lieb(key, 10, **options))
    ),
}


def first_block(p):
    return p.maps[:1], p.caps[:1], p.alpha, p.beta[..., :1], p.rho


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("name", PROBLEMS)
def test_batch_and_gradient_lower_with_no_callback_and_full_precision(name, method):
    dtype = "complex64" if name == "private" else "float32"
    problem = jax.eval_shape(lambda k: PROBLEMS[name](k, batch=600, dtype=dtype), jax.random.key(0))

    def loss(problem):
        solution = jax.vmap(lambda p: dc.solve(p, method))(problem)
        parts = jax.tree.leaves((solution.value, solution.x))
        return sum(jnp.sum(part.real) for part in parts), solution

    program = jax.jit(jax.grad(loss, has_aux=True))
    with jax.default_matmul_precision("bfloat16"):
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(problem)
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert targets
    assert not [target for target in targets if re.search("callback|lapack", target)]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    dots = re.findall(r"stablehlo\.dot_general.*", text)
    assert dots
    assert not [dot for dot in dots if "precision = [HIGHEST, HIGHEST]" not in dot]
    # JAX itself keeps a few 64-bit constants, but nothing with a batch axis may be promoted.
    assert not re.findall(r"tensor<600x[\dx]*(?:f64|complex<f64>)>", text)
    assert not [dot for dot in dots if "f64" in dot]
