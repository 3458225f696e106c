"""Telling a batch from its matrices."""

import numpy as np
import pytest

import dcprox_jax as dc
from tests.files.samples import (
    CAP,
    CAPS,
    FORMATS,
    H2,
    MAPS,
    MATLAB,
    PRIVATE,
    RNG,
    WEIGHTS,
    assert_same,
    batch_last,
    cell,
    channel,
    private,
)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("move", [np.asarray, batch_last])
def test_the_batch_axis_follows_the_shapes(load, kind, move):
    h1, lam = channel(5, 3, 2), np.arange(1.0, 6.0)
    assert_same(load(kind, PRIVATE | {"H1": move(h1), "lambda": lam}), private(h1, lam=lam))


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1, 5)])
def test_weights_pair_with_the_batch_in_any_orientation(load, shape):
    h1, lam = channel(5, 3, 2), np.arange(1.0, 6.0)
    variables = PRIVATE | {"H1": batch_last(h1), "lambda": lam.reshape(shape)}
    assert_same(load("v7", variables), private(h1, lam=lam))


def test_dropped_trailing_axes_line_up_as_in_matlab(load):
    h1, h2 = channel(5, 5, 3, 2), channel(5, 1, 2)
    variables = PRIVATE | {"H1": batch_last(h1), "H2": batch_last(h2)}
    with pytest.warns(UserWarning, match="H1 is 3×2×5×5, and was read as 3×2"):
        assert_same(load("v7", variables), private(h1, h2[:, None]))


def test_a_cell_array_is_a_batch(load):
    h1 = channel(2, 2, 2)
    assert_same(load("v7", PRIVATE | {"H1": cell([list(h1)])}), private(h1))


@pytest.mark.parametrize("move", [np.asarray, batch_last])
def test_a_cell_array_of_batches_adds_an_axis(load, move):
    h1 = channel(4, 5, 3, 2)
    with pytest.warns(UserWarning, match="H1 is a 1×4 cell array of .* read as 3×2"):
        problem = load("v7", PRIVATE | {"H1": cell([list(map(move, h1))])})
    assert_same(problem, private(h1))


def test_a_layout_that_only_the_number_of_powers_favours_is_a_guess(read):
    h = batch_last(channel(50, 2, 2))
    [warning] = read("region", {"H1": h, "H2": h}, given={"power": [1, 10]}).warnings
    assert (
        'read as 2×50 (receive × transmit); to be sure, name its axes, as in --axes "rx tx'
        in warning
    )


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_a_cube_is_ambiguous(load, kind):
    h1 = channel(2, 2, 2)
    with pytest.raises(ValueError, match="--batch-axis first for 2 of size 2×2"):
        load(kind, PRIVATE | {"H1": h1})
    assert_same(load(kind, PRIVATE | {"H1": h1}, batch_axis="first"), private(h1))
    assert_same(load(kind, PRIVATE | {"H1": batch_last(h1)}, batch_axis="last"), private(h1))


def test_without_a_cap_only_the_formats_own_layout_is_trusted(load):
    h = channel(9, 3, 2)
    first, last = {"H1": h, "H2": h}, {"H1": batch_last(h), "H2": batch_last(h)}
    for kind, own, other in (("npz", first, last), ("v7", last, first)):
        assert_same(load(kind, own, lam=1.5, power=2), private(h, h, np.eye(2)))
        with pytest.raises(ValueError, match="--batch-axis"):
            load(kind, other, lam=1.5, power=2)


def test_a_bare_vector_is_a_row_or_a_column_as_the_others_require(load):
    assert_same(load("json", PRIVATE | {"H2": H2[0]}), private())
    variables = {"H1": [1, 2], "H2": 3, "C": 4, "lam": 1.5}
    with pytest.warns(UserWarning, match="read as 2×1"):
        assert_same(load("json", variables), private([[1], [2]], [[3]], [[4]]))
    with pytest.raises(ValueError, match="row or a column"):
        load("json", {"H1": [1, 2], "H2": [3, 4]}, lam=2, power=1)


@pytest.mark.parametrize(
    ("kind", "blocks"),
    [
        *((kind, {"A": cell(MAPS), "C": cell([CAPS])}) for kind in MATLAB),
        ("v7", {"maps": cell([[cell([row]) for row in MAPS]]), "caps": cell([CAPS]).T}),
        ("json", {"maps": MAPS, "caps": CAPS}),
        (
            "v7",
            {f"A_{i + 1}_{j + 1}": MAPS[i][j] for i, j in np.ndindex(2, 3)}
            | {"C1": CAPS[0], "C2": CAPS[1], "alpha": WEIGHTS["alpha"][:, None]},
        ),
    ],
)
def test_ragged_maps(load, kind, blocks):
    assert_same(load(kind, WEIGHTS | blocks), dc.BrascampLieb(MAPS, CAPS, **WEIGHTS))


@pytest.mark.parametrize(("kind", "move"), [("json", np.asarray), ("v7", batch_last)])
def test_stacked_maps(load, kind, move):
    maps, caps = RNG.normal(size=(2, 3, 1, 4)), np.stack([np.eye(4), 2 * np.eye(4)])
    problem = load(kind, WEIGHTS | {"maps": move(maps), "caps": move(caps)})
    assert_same(problem, dc.BrascampLieb(maps, caps, **WEIGHTS))


def test_one_block_needs_no_cell_for_its_cap(load):
    problem = load("v7", WEIGHTS | {"A": cell([MAPS[0]]).T, "C": CAP, "beta": 0.2})
    assert_same(problem, dc.BrascampLieb(MAPS[:1], [CAP], WEIGHTS["alpha"], [0.2], 0.1))


def test_a_missing_map_is_named(load):
    maps = {f"map_{i}_{j}": MAPS[i][j] for i, j in np.ndindex(2, 3) if (i, j) != (1, 0)}
    with pytest.raises(ValueError, match="no variable map_1_0"):
        load("npz", WEIGHTS | maps | {"cap_0": CAPS[0], "cap_1": CAPS[1]})
