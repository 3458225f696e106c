"""Which axis is which: as --axes says, as guessed with a warning, or refused."""

import itertools

import numpy as np
import pytest

from tests.files.samples import CAP, FORMATS, H1, H2, assert_channels, batch_last, cell, channel

# No two axes have one length, so any mix-up shows.
H = channel(3, 5, 6, 2, 4)
ORDER = ["user", "batch", "carrier", "rx", "tx"]
USERS = H[:, 0, 0]


def laid_out(axes, a=H, order=ORDER):
    return a.transpose([order.index(name) for name in axes.split()])


def test_any_order_of_axes_gives_the_same_channels(read):
    for axes in map(" ".join, itertools.permutations(ORDER)):
        assert_channels(read("downlink", {"H": laid_out(axes)}, "npz", axes=axes), H)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_keeps_the_order_of_axes(read, kind):
    axes = "rx tx carrier user batch"
    inputs = read("downlink", {"H": laid_out(axes)}, kind, axes=axes)
    assert_channels(inputs, H)
    assert (inputs.batch.shape, inputs.carriers, inputs.warnings) == ((5,), 6, [])


def test_two_receiver_commands_make_each_carrier_an_instance(read):
    axes = "batch carrier user rx tx"
    inputs = read("secrecy", {"H": laid_out(axes)}, axes=axes, users=[3, 1])
    assert_channels(inputs, H[[2, 0]])
    assert (inputs.batch.shape, inputs.carriers) == ((5, 6), 6)


@pytest.mark.parametrize(
    ("axes", "stored", "expected"),
    [
        ("... carrier user rx tx", laid_out("batch carrier user rx tx"), H),
        ("User, Drop, Carrier, RX, TX", H, H),
        ("deepmimo", laid_out("user batch rx tx carrier")[:, 0], H[:, 0]),
        ("user tx", USERS[:, 0], USERS[:, :1]),
        ("rx tx", H1, [H1]),
        ("rx tx user batch", batch_last(USERS), USERS[:, None]),
        ("user rx tx reim", np.stack([USERS.real, USERS.imag], -1), USERS),
        ("complex user rx tx", np.stack([USERS.real, USERS.imag]), USERS),
        ("rx tx carrier", cell([[batch_last(h[0]) for h in H]]), H[:, 0]),
        ("rx tx carrier user", cell([[batch_last(h[0]) for h in H]]), H[:, 0]),
        ("rx tx user", cell([[batch_last(H[:, k, 0]) for k in range(5)]]), H[:, :, 0]),
        ("user tx", cell([list(H[:, :, 0, 0].swapaxes(0, 1))]), H[:, :, 0, :1]),
        ("user batch rx tx", cell(H[:, :, 0]), H[:, :, 0]),
        ("rx tx user batch", cell(H[:, :, 0]), H[:, :, 0]),
    ],
)
def test_layouts(read, axes, stored, expected):
    inputs = read("downlink", {"H": stored}, axes=axes)
    assert_channels(inputs, expected)
    assert inputs.warnings == []


def test_cells_that_are_named_for_another_axis_get_a_warning(read):
    carriers = cell([[batch_last(H[:, 0, k]) for k in range(6)]])
    inputs = read("downlink", {"H": carriers}, axes="rx tx user carrier")
    assert_channels(inputs, H[:, 0])
    assert 'taken for the axis "carrier"' in inputs.warnings[0]


def test_sionna_has_its_users_on_another_axis_in_the_uplink(read):
    downlink = laid_out("batch user rx tx carrier")[:, :, :, None, :, None]
    for command, stored in (("downlink", downlink), ("uplink", downlink.swapaxes(1, 3))):
        assert_channels(read(command, {"h_freq": stored}, "npz", axes="sionna"), H[:, :, None])
    with pytest.raises(ValueError, match=r"3 base stations.*--var h=H\[:,0:1\]"):
        read("uplink", {"H": downlink}, "npz", axes="sionna")


def test_separate_variables_need_no_axis_of_users(read):
    apart = {f"H{k + 1}": laid_out("user rx tx carrier batch")[k] for k in range(3)}
    for axes in ("rx tx carrier batch", "user rx tx carrier batch"):
        assert_channels(read("downlink", apart, axes=axes), H)
    with pytest.raises(ValueError, match="H1 is one user's channel"):
        read("downlink", apart, axes="rx tx carrier user")


def test_other_arguments_pair_with_the_named_batch(read):
    h, caps = channel(5, 3, 2), np.arange(1, 6)[:, None, None] * CAP
    variables = {"H1": h.transpose(2, 1, 0), "H2": H2.T, "C": batch_last(caps), "P": None}
    inputs = read("region", variables, axes="tx rx batch")
    assert_channels(inputs, [h, H2])
    np.testing.assert_array_equal(inputs.batch.arrays["cap"], caps)


@pytest.mark.parametrize(
    ("axes", "complaint"),
    [
        ("batch user rx tx", "H is 3×2×4, with 3 axes, but --axes names 4: batch user rx tx"),
        ("rx tx", "H is 3×2×4, with 3 axes, but --axes names 2"),
        ("user rx rx", "names rx twice"),
        ("a b c", "names none of user, rx and tx"),
        ("user reim tx", "reim needs real numbers and length 2"),
    ],
)
def test_axes_that_do_not_fit_are_shown_with_the_array(read, axes, complaint):
    with pytest.raises(ValueError, match=complaint):
        read("downlink", {"H": USERS}, "npz", axes=axes)


@pytest.mark.parametrize(("word", "role"), [("subcarriers", "carrier"), ("users", "user")])
def test_a_word_that_resembles_a_role_gets_a_warning(read, word, role):
    [warning] = read("downlink", {"H": USERS}, axes=f"{word} rx tx").warnings
    assert f'did you mean "{role}"' in warning


@pytest.mark.parametrize(
    ("kind", "variables", "expected"),
    [
        ("npz", {"H": USERS}, USERS),
        ("v7", {"H": batch_last(USERS)}, USERS),
        ("v7", {"H": cell([[H1], [H2]])}, [H1, H2]),
        ("json", {"H": [H1, H2]}, [H1, H2]),
        ("v7", {"H1": H1, "H2": H2, "H_3": H1}, [H1, H2, H1]),
        ("npz", {"h0": H1[0], "h1": H1[1]}, H1[:2, None]),
    ],
)
def test_plain_layouts_need_no_axes(read, kind, variables, expected):
    inputs = read("downlink", variables, kind)
    assert_channels(inputs, expected)
    assert inputs.warnings == []


@pytest.mark.parametrize(
    ("kind", "variables", "likely"),
    [
        ("npz", {"H": channel(4, 8)}, "user tx"),
        ("npz", {"H": channel(100, 4, 8)}, "batch user tx"),
        ("npz", {"H": channel(50, 3, 2, 4)}, "batch user rx tx"),
        ("npz", {"H": channel(4, 2, 8, 512)}, "user rx tx carrier"),
        ("npz", {"H": channel(2, 3, 2, 1, 4, 1, 6)}, "sionna"),
        ("npz", {"H": channel(3, 4, 2).real}, "user tx reim"),
        ("v7", {"H": channel(2, 4, 3, 50)}, "rx tx user batch"),
        ("v7", {"H": channel(2, 4, 8)}, "rx tx user"),
        ("v7", {"H": USERS}, "user rx tx"),
        ("v7", {"H": cell(H[:, :, 0])}, "user batch rx tx"),
        ("v7", {"H1": channel(4, 1), "H2": channel(4, 1)}, "tx rx"),
        ("v7", {"H1": channel(2, 4, 64), "H2": channel(2, 4, 64)}, "rx tx batch"),
    ],
)
def test_many_user_commands_refuse_to_guess(read, kind, variables, likely):
    with pytest.raises(ValueError, match=f'several ways.*--axes "{likely}"'):
        read("downlink", variables, kind)
    assert read("downlink", variables, kind, axes=likely).warnings == []


def test_a_column_is_an_ordinary_uplink_user(read):
    columns = channel(2, 16, 1)
    assert_channels(read("uplink", {"H1": columns[0], "H2": columns[1]}), columns)


@pytest.mark.parametrize(
    ("h", "reading", "likely"),
    [
        (channel(20, 2, 4, 16), "4×16", "batch rx tx carrier"),
        (channel(4, 1), "4×1", "tx rx"),
        (channel(200, 4), "200×4", "batch tx"),
        (channel(4, 200), "4×200", "tx batch"),
        (channel(9, 4, 2).real, "real 4×2", "batch tx reim"),
    ],
)
def test_two_receiver_commands_keep_their_reading_and_warn(read, h, reading, likely):
    inputs = read("region", {"H1": h, "H2": h}, "npz")
    assert_channels(inputs, [h, h])
    [warning] = inputs.warnings
    assert f"read as {reading}" in warning
    assert f'--axes "{likely}"' in warning
    assert read("region", {"H1": h, "H2": h}, "npz", axes=likely).warnings == []


@pytest.mark.parametrize("h", [np.eye(2), channel(1, 1), channel(1, 256), channel(50, 2, 2)])
def test_ordinary_channels_get_no_warning(read, h):
    assert read("region", {"H1": h, "H2": h}, "npz").warnings == []


@pytest.mark.parametrize(
    "variables",
    [
        {"H": batch_last(USERS)},
        {"H": cell([list(USERS)])},
        dict(zip(["H1", "H2", "H3"], USERS, strict=True)),
    ],
)
def test_users_are_picked_from_many(read, variables):
    inputs = read("region", variables, users=[3, 1])
    assert_channels(inputs, USERS[[2, 0]])
    assert inputs.warnings == []
    assert_channels(read("downlink", variables, users=[2]), USERS[1:2])
    assert "same user twice" in read("region", variables, users=[2, 2]).warnings[0]
    with pytest.raises(ValueError, match=r"no user 0.*numbered 1, 2, 3"):
        read("region", variables, users=[0, 1])
    with pytest.raises(ValueError, match="must pick two users, not 3"):
        read("secrecy", variables, users=[1, 2, 3])


@pytest.mark.parametrize(
    ("command", "variables", "complaint"),
    [
        ("region", {"H": cell([list(USERS)])}, "holds 3 users.*--users 1,2.*dcprox downlink"),
        ("downlink", {"H": cell([[H1] * 100])}, "could be users or instances"),
        ("downlink", {"H1": H1, "H2": "text"}, "H2: it holds text"),
        ("downlink", {"H1": H1, "H3": H2}, "H1, H3 are not numbered 1, 2, 3"),
        ("downlink", {"H1": H1, "H2": H2, "H": USERS}, "--var h=H or --var h1=H1"),
        ("downlink", {"H1": H1, "H2": H1.T}, "differ in the number of transmit antennas"),
        ("uplink", {"H1": H1, "H2": H1.T}, "differ in the number of receive antennas"),
    ],
)
def test_users_that_do_not_make_one_system_are_refused(read, command, variables, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(command, variables)


def test_one_variable_for_both_receivers_gets_a_warning(read):
    inputs = read("region", {"G": H1}, names={"h1": "G", "h2": "G"})
    assert inputs.warnings == ["G is given for both receivers"]
