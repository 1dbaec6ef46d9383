import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp
from jaxpatankar.design import FreeWeights, load, save

# Never rewrite this file: it stands for those that users have kept.
VERSION_1 = Path(__file__).with_name("version_1.json")


def test_a_version_1_file_still_opens():
    scheme = load(VERSION_1)
    assert scheme.A == ((), (0.75,), (1 / 3, 2 / 3))
    assert scheme.b == (0.5, 0, 0.5)
    pwd = ((0.25, {0: 1}), (0.75, {0: -7 / 9, 1: 16 / 9}))
    assert scheme.denominators == (0, pwd, 2)
    assert (scheme.order, scheme.embedded) == (2, 2)
    assert jp.analysis.order(scheme) == 2


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(1, 2), st.integers(0, 2**31))
def test_every_digit_survives(tmp_path_factory, solves, terms, seed):
    random, family = np.random.default_rng(seed), FreeWeights(solves, terms=terms)
    scheme = jax.tree.map(lambda x: random.normal(size=x.shape), family).scheme()
    path = tmp_path_factory.getbasetemp() / "scheme.json"
    save(scheme, path)
    again = load(str(path))
    assert (again.A, again.b) == (scheme.A, scheme.b)
    assert again.denominators == scheme.denominators


def test_built_in_schemes_come_back_with_their_estimates(tmp_path):
    path, problem = tmp_path / "scheme.json", jp.problems.sir()
    save(jp.MPRK4(), path)
    assert type(load(path)) is jp.MPRK4
    for scheme in (jp.MPRK43II(), jp.MPRK22(1.0)):
        save(scheme, path)
        ours, theirs = (
            jp.step(s, problem.system, 0, problem.y0, 2.0) for s in (load(path), scheme)
        )
        np.testing.assert_allclose(ours.y, theirs.y, rtol=1e-14)
        np.testing.assert_allclose(ours.embedded, theirs.embedded, rtol=1e-14)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (jp.GeCo2(), "got a GeCo2"),
        (jp.MPDeC(3), "got a MPDeC"),
        (jp.MPRK22(0.5), "error estimate"),
        (jp.MPRK([[]], [1], [lambda stages, h: stages[0]]), "is a function"),
    ],
)
def test_what_a_file_cannot_hold_is_refused(scheme, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        save(scheme, tmp_path / "scheme.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a saved scheme"),
        ({"version": 2}, "Upgrade jaxpatankar"),
        ({"solves": []}, "damaged"),
        ({"solves": [{"weights": [1]}]}, "lacks 'denominator'"),
        ({"order": "two"}, "not a whole number"),
        ({"embedded": 7}, "`embedded` must be a stage"),
        (None, "not JSON"),
    ],
)
def test_a_bad_file_is_explained(change, message, tmp_path):
    path = tmp_path / "scheme.json"
    record = json.loads(VERSION_1.read_text())
    path.write_text("{" if change is None else json.dumps(record | change))
    with pytest.raises(ValueError, match=message):
        load(path)


@pytest.mark.parametrize(("solves", "stable"), [(9, False), (10, True)])
def test_the_kept_finds_have_order_five(solves, stable):
    scheme = load(
        Path(__file__).parents[2] / f"scripts/found/order5_{solves}_solves.json"
    )
    assert scheme.linear_solves == solves
    assert min(weight for row in (*scheme.A, scheme.b) for weight in row) >= 0
    assert jp.analysis.check_order(scheme, 5).ok
    z = np.append(-np.logspace(-2, 8, 100), -np.inf)
    assert (abs(jp.analysis.stability_function(scheme, z)).max() <= 1) == stable
