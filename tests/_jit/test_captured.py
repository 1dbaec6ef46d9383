"""Which changes in Python's values are seen by a function that was compiled."""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import logging
import operator
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import interpolate

import jaxpatankar as jp
from jaxpatankar._jit.captured import Captured

KNOTS = np.arange(4.0)
LIGHT = None


class Slotted:
    __slots__ = "level"

    def __init__(self, level):
        self.level = level


class Private:
    __slots__ = ("__level",)

    def __init__(self, level):
        self.__level = level

    def read(self):
        return self.__level


class Quantity:
    def __init__(self, number):
        self.number = number

    def __rmul__(self, other):
        return other * self.number


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Tree:
    weight: float


def linear(v):
    return eqx.nn.Linear(1, 1, key=jax.random.key(v))


def line(v):
    return diffrax.LinearInterpolation(KNOTS, np.full(4, v))


# How to make an object from a number, and how a rate would read it.
OBJECTS = {
    "diffrax": (line, lambda x: x.evaluate(0.5)),
    "spline": (lambda v: interpolate.CubicSpline(KNOTS, v * KNOTS), lambda x: x(1)),
    "b-spline": (
        lambda v: interpolate.make_interp_spline(KNOTS, v * KNOTS),
        lambda x: x(1),
    ),
    "polynomial": (lambda v: np.poly1d([v]), lambda x: x(1)),
    "network": (linear, lambda x: x(jnp.ones(1))),
    "schedule": (lambda v: optax.linear_schedule(v, 0, 9), lambda x: x(0)),
    "enum": (lambda v: enum.Enum("Mode", {"ON": v}).ON, lambda x: x.value),
    "enum class": (lambda v: enum.Enum("Mode", {"ON": v}), lambda x: x.ON.value),
    "fraction": (fractions.Fraction, lambda x: float(x)),
    "decimal": (decimal.Decimal, lambda x: float(x)),
    "timedelta": (datetime.timedelta, lambda x: x.days),
    "deque": (lambda v: collections.deque([v]), lambda x: x[0]),
    "chain": (lambda v: collections.ChainMap({"k": v}), lambda x: x["k"]),
    "proxy": (lambda v: types.MappingProxyType({"k": v}), lambda x: x["k"]),
    "method": (lambda v: {"k": v}.get, lambda x: x("k")),
    "getter": (operator.itemgetter, lambda x: x(KNOTS)),
    "labels": (lambda v: pd.Series([1.0, 2], [v, 3 - v]), lambda x: x.loc[1]),
    "mask": (lambda v: np.ma.masked_less(KNOTS, v), lambda x: x.mean()),
    "slots": (Slotted, lambda x: x.level),
    "private slots": (Private, lambda x: x.read()),
    "operator": (Quantity, lambda x: 2 * x),
    "pytree": (Tree, lambda x: sum(jax.tree.leaves(x))),
    "signed zero": (lambda v: (1.5 - v) * 0.0, lambda x: np.copysign(1, x)),
    "our own": (lambda v: jp.Reactions(f"A -> : k\nk = {v}"), lambda x: x.args["k"]),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_a_name_that_is_bound_to_another_object(name):
    make, read = OBJECTS[name]
    value = make(1)
    roots = [lambda: read(value)]
    captured, first = Captured(roots), roots[0]()
    captured.ignore_changes(roots)
    roots[0]()
    assert captured.is_current(roots)
    value = make(2)
    assert roots[0]() != first
    assert not captured.is_current(roots)


def test_a_solve_follows_a_librarys_object(monkeypatch):
    system = jp.Flows(lambda t, y, _: {(0, 1): LIGHT.evaluate(t) * y[0]})

    def left():
        return jp.solve(system, [1, 0], [0, 1], dt=0.02).ys[-1, 0]

    for level in (1.0, 2.0):
        light = diffrax.LinearInterpolation(jnp.arange(2.0), jnp.full(2, level))
        monkeypatch.setitem(globals(), "LIGHT", light)
        assert left() == pytest.approx(np.exp(-level), rel=1e-4)


def test_a_change_within_a_librarys_object():
    spline = interpolate.CubicSpline(KNOTS, KNOTS)
    roots = [lambda: spline(1)]
    captured = Captured(roots)
    spline.c[...] *= 2
    assert not captured.is_current(roots)


def test_a_large_object_hides_neither_itself_nor_others():
    large, k = collections.deque(range(20_000)), 1.0
    roots = [lambda: large[-1], lambda: k]
    captured, k = Captured(roots), 2.0
    assert not captured.is_current(roots)
    captured, large = Captured(roots), collections.deque([*range(19_999), 0])
    assert not captured.is_current(roots)


def test_what_a_function_cannot_read_compiles_nothing():
    log, settings = logging.getLogger("model"), types.SimpleNamespace(k=1.0)
    roots = [lambda: log.debug("%s", settings.k)]
    captured = Captured(roots)
    logging.getLogger("another").debug("")
    settings.result = 2.0
    assert captured.is_current(roots)


def test_an_array_that_was_traced_is_watched_after_an_equal_one_takes_its_place():
    old = table = np.ones(40)
    roots = [lambda: table]
    captured = Captured(roots)
    captured.ignore_changes(roots)
    table = np.ones(40)
    assert captured.is_current(roots)
    old *= 3
    assert not captured.is_current(roots)
