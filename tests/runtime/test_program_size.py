"""Compiling takes time in proportion to a program's size, so each main one has a ceiling."""

import collections

import jax
import jax.extend
import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.speed.first_call import CALLS, power_control
from dcprox_jax._engine import batch, engine
from dcprox_jax._runtime.compile import Program, Usage

# In operations, about a tenth above the present sizes.
CEILINGS = {
    "private": 2900,
    "batch": 5900,
    "common": 3200,
    "region": 3300,
    "downlink": 1650,
    "antennas": 1800,
    "precoding": 3000,
    "cells": 3600,
    "max-min": 1400,
    "least-power": 1500,
    "secrecy": 4500,
    "program-32": 4700,
}
GRADIENT_CEILING = 9700


class Traced(Exception):
    """Carries a program's size out of a call, before it is compiled."""


def operations(jaxpr):
    """A function that is called twice counts twice, as it does for the compiler."""
    inner = (sub for eqn in jaxpr.eqns for sub in jax.extend.core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(operations, inner))


@pytest.fixture
def size_of(monkeypatch):
    """The size of the first program that a call would compile in a new process."""

    def outermost(program, size, optimise):
        def stop(*args):
            raise Traced(operations(program.nested.trace(*args).jaxpr.jaxpr))

        stop.lower = stop
        return stop

    def measure(work, data):
        with pytest.raises(Traced) as caught:
            work(data)
        return caught.value.args[0]

    monkeypatch.setattr(Program, "outermost", outermost)
    for module in (batch, engine):
        monkeypatch.setattr(module, "usages", collections.defaultdict(Usage))
    return measure


@pytest.mark.parametrize("name", CEILINGS)
def test_a_first_call_stays_under_its_ceiling(name, size_of):
    assert size_of(CALLS[name].work, CALLS[name].data()) <= CEILINGS[name]


def test_a_gradient_with_every_stage_stays_under_its_ceiling():
    def loss(h):
        return dc.solve_batch(dc.PrivateBroadcast.from_channels(*h, np.eye(4), 1.5)).value.sum()

    program = jax.make_jaxpr(jax.grad(loss))(CALLS["gradient"].data())
    assert operations(program.jaxpr) <= GRADIENT_CEILING


def test_more_terms_add_only_the_unpacking_of_each_variable(size_of):
    few, many = (size_of(dc.solve, power_control(np.ones((n, n)))) for n in (4, 24))
    assert many - few <= 20 * 16  # though there are 1,100 more maps


# Both sizes of each get the same method, and the same kernels.
@pytest.mark.parametrize(
    ("function", "few"), [(dc.downlink_capacity, 16), (dc.linear_precoding, 32)]
)
def test_more_users_and_carriers_add_nothing(function, few):
    def size(carriers, users):
        h = jax.ShapeDtypeStruct((carriers, users, 2, 8), complex)
        options = {"antenna_power": 1, "weights": np.ones(users), "axes": "carrier user rx tx"}
        return operations(jax.make_jaxpr(lambda h: function(h, **options))(h).jaxpr)

    assert size(2000, 2 * few) <= size(200, few) + 10
