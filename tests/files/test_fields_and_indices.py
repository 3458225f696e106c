"""Fields of structs, indices, and complex arrays that are stored in two parts."""

import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax import files
from tests.files.samples import (
    CAP,
    H1,
    H2,
    MATLAB,
    PRIVATE,
    assert_channels,
    assert_same,
    cell,
    channel,
    private,
    struct_array,
    write,
)

WITH_STRUCTS = ["json", "h5", *MATLAB]
CUBE = channel(3, 2, 4)


@pytest.mark.parametrize("kind", WITH_STRUCTS)
def test_fields_are_found_like_variables(load, kind):
    variables = {"sim": {"chan": {"H1": H1, "H2": H2}, "note": "text"}, "cfg": {"lambda": 1.5}}
    assert_same(load(kind, variables | {"C": CAP}), private())


def test_other_structs_change_nothing_that_the_top_level_settles(load):
    extras = {"pathloss": {"alpha": 3.5, "beta": 0.1, "lambda": 3}, "old": {"H1": H2, "N0": 4}}
    assert_same(load("v7", PRIVATE | extras), private())


def test_the_struct_with_the_channels_counts_as_the_top_level(load):
    runs = {"a": PRIVATE | {"alpha": 0.9, "beta": 0.6}, "b": PRIVATE | {"lambda": 2, "N0": 4}}
    with pytest.raises(ValueError, match="--var"):
        load("v7", runs)
    problem = load("v7", runs, names={"h1": "a.H1", "h2": "a.H2"})
    assert_same(problem, dc.CommonBroadcast.from_channels(H1, H2, CAP, 0.9, 0.6, 1.5))


@pytest.mark.parametrize("kind", MATLAB)
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sim.H", CUBE),
        ("sim(1).H(:,:,end)", CUBE[:, :, -1]),
        ("sim.H(2, :, 1:2:3)", CUBE[1, :, ::2]),
        ("sim.H(2,:,1)", CUBE[1:2, :, 0]),
        ("sim.H(:,:,2,1)", CUBE[:, :, 1]),
        ("sim.H[..., -1]", CUBE[..., -1]),
        ("sim.H[0, :, 1:]", CUBE[0, :, 1:]),
        ("table{2,1}", H2),
        ("table{3}", CAP),
        ("row[1]", H2),
        ("row{1}(:,2)", H1[:, 1:]),
        ("users(2).H", H2),
        ("sites{1}.user{2}.channel", H2),
    ],
)
def test_a_name_may_have_fields_and_indices(tmp_path, kind, name, expected):
    variables = {
        "sim": {"H": CUBE},
        "table": cell([[H1, CAP], [H2, "text"]]),
        "row": cell([[H1, H2]]),
        "users": struct_array(H=[H1, H2], name=["near", "far"]),
        "sites": cell([[{"user": cell([[{"channel": H1}, {"channel": H2}]])}]]),
    }
    assert_same(files.load_variables(write(tmp_path, kind, variables), name)[name], expected)


@pytest.mark.parametrize("name", ["sim/H", "/sim/H", "sim.H"])
def test_an_hdf5_path_is_a_name(tmp_path, name):
    assert_same(files.load_variables(write(tmp_path, "h5", {"sim": {"H": H1}}), name)[name], H1)


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("sim", "it holds a struct.*name a field"),
        ("sim.G", "there is no field G, only H"),
        ("sim.H.re", "not a struct"),
        ("sim.H{1}", "not a cell array"),
        ("sim.H(1,2)", "3×2×4, so it takes 3 indices"),
        ("sim.H(:,:,k)", "cannot read the index"),
        ("sim.H(:,:,1", "cannot read"),
        ("sim.H[3]", "out of bounds.*counts from 0"),
        ("row{0}", "0 is outside 1:2.*count from 1"),
        ("simulation", "no variable simulation; it holds row, sim.H"),
    ],
)
def test_a_wrong_field_or_index_is_explained(tmp_path, name, complaint):
    path = write(tmp_path, "v7", {"sim": {"H": CUBE}, "row": cell([[H1, H2]])})
    with pytest.raises(ValueError, match=complaint):
        files.load_variables(path, name)


@pytest.mark.parametrize("kind", ["json", *MATLAB])
def test_a_struct_array_has_a_user_in_each_element(read, kind):
    fields = {"H": [H1, H2], "sigma2": [4, 9]}
    records = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    users = records if kind == "json" else struct_array(**fields)
    assert_channels(read("downlink", {"users": users}, kind), [H1 / 2, H2 / 3])


def test_an_index_that_drops_an_antenna_axis_is_a_guess(read):
    inputs = read("region", {"G": CUBE}, names={"h1": "G(1,:,:)", "h2": "G(3,:,:)"})
    assert_channels(inputs, [CUBE[0], CUBE[2]])
    assert "G(1,:,:) is 2×4" in inputs.warnings[0]


@pytest.mark.parametrize(
    ("real", "imaginary"),
    [
        ("H1_re", "H1_im"),
        ("H1_real", "H1_imag"),
        ("H1Real", "H1Imaginary"),
        ("H1", "H1_imag"),
        ("H1", "H1im"),
        ("H1r", "H1i"),
        ("H1_I", "H1_Q"),
        ("re_H1", "im_H1"),
        ("realH1", "imagH1"),
    ],
)
def test_parts_are_joined(load, real, imaginary):
    variables = {real: H1.real, imaginary: H1.imag, "H2": H2, "C": CAP, "lam": 1.5}
    assert_same(load("v7", variables), private())
    assert_same(load("v7", variables, names={"h1": real}), private())


def test_parts_may_be_fields_cells_or_indexed(read):
    parts = {"re": cell([[H1.real, H2.real]]), "im": cell([[H1.imag, H2.imag]])}
    assert_channels(read("region", {"H": parts}), [H1, H2])
    variables = {"G_re": parts["re"], "G_im": parts["im"]}
    assert_channels(read("region", variables, names={"h1": "G{2}", "h2": "G{1}"}), [H2, H1])


def test_parts_that_do_not_plainly_belong_are_never_joined_silently(load):
    assert_same(load("v7", PRIVATE | {"H1_re": H1.real, "H1_im": H1.imag}), private())
    with pytest.raises(ValueError, match="H1 is real, yet there are also H1_re and H1_im"):
        load("v7", PRIVATE | {"H1": np.abs(H1), "H1_re": H1.real, "H1_im": H1.imag})
    with pytest.raises(ValueError, match="of one shape"):
        load("v7", PRIVATE | {"H1": H1.real, "H1_im": H2.imag})
    for name in ("H1i", "H1_phase"):
        with pytest.warns(UserWarning, match=f"{name} is not used"):
            assert_same(load("v7", PRIVATE | {"H1": H1.real, name: H1.imag}), private(H1.real))


def test_a_third_user_in_parts_is_not_left_out_silently(read):
    parts = {f"H{k}_{part}": H1.real for k in "123" for part in ("re", "im")}
    [warning] = read("region", parts).warnings
    assert warning.startswith("H3 is left out")
