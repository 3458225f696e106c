"""The random families follow their definitions."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from tests.instances import assert_trees_close

KEY, COUNT, I4 = jax.random.key(0), 2000, np.eye(4)


def test_wishart():
    problem = dc.synthetic.wishart(KEY, 4, batch=COUNT)
    matrices = np.stack([problem.sigma1, problem.sigma2, problem.cap])
    assert_trees_close(matrices.mean(1), 1.1 * I4, 0.05)
    assert 0.1 - 1e-12 < np.linalg.eigvalsh(matrices).min() < 0.101
    assert len(np.unique(matrices[..., 0, 0])) == 3 * COUNT
    np.testing.assert_array_equal(problem.lam, np.full(COUNT, 1.5))


def test_spread():
    problem = dc.synthetic.spread(KEY, 4, batch=COUNT, common=True, beta=-1)
    for matrices in (problem.sigma1, problem.sigma2, problem.cap):
        assert_trees_close(np.linalg.eigvalsh(matrices) / np.geomspace(0.01, 100, 4), 1, 1e-10)
    assert_trees_close((problem.alpha, problem.beta, problem.lam), (0.9, -1, 1.5), 0)


def test_rayleigh_takes_a_ratio_for_each_instance():
    snr = np.array([0, 10, 20, 30])
    problem = dc.synthetic.rayleigh(KEY, 4, snr, batch=[500, 4])
    h1, h2 = np.asarray(problem.h1), np.asarray(problem.h2)
    moments = [np.mean(a) for a in (h1, h1**2, h1 * h2.conj(), abs(h1) ** 2, abs(h2) ** 2)]
    assert_trees_close(moments, [0, 0, 0, 1, 1], 0.03)
    assert_trees_close(problem.cap, 10 ** (snr[:, None, None] / 10) / 4 * I4, 1e-14)


def test_brascamp_lieb():
    problem = dc.synthetic.brascamp_lieb(KEY, 4, batch=COUNT)
    maps, alpha, beta = (np.asarray(a) for a in (problem.maps, problem.alpha, problem.beta))
    assert maps.shape == (3, 3, COUNT, 2, 4)
    assert_trees_close(maps.var(), 1 / 4, 0.01)
    assert 0.2 <= beta.min() < beta.max() <= 0.4
    assert_trees_close(2 * alpha.sum(1), 1.5 * 4 * beta.sum(1), 1e-14)


def test_the_key_decides():
    keys = KEY, KEY, jax.random.key(1)
    first, same, other = (dc.synthetic.wishart(key, 4, batch=COUNT).cap for key in keys)
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("name", dc.synthetic.__all__)
def test_every_array_has_the_batch_axes_and_the_precision(name):
    family = getattr(dc.synthetic, name)
    problem = jax.eval_shape(lambda key: family(key, 1, batch=(2, 3), dtype="complex64"), KEY)
    assert {a.shape[:2] for a in jax.tree.leaves(problem)} == {(2, 3)}
    assert {a.dtype.name for a in jax.tree.leaves(problem)} == {"complex64", "float32"}
    with pytest.raises(ValueError, match="n must be a positive integer"):
        family(KEY, 0)


def test_weights_must_fit_the_batch():
    with pytest.raises(ValueError, match="lam must be a number, or broadcast"):
        dc.synthetic.wishart(KEY, 4, batch=COUNT, lam=[1, 2])
