import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpatankar as jp
from jaxpatankar.design import load, save

VERSION_1 = Path(__file__).parents[1] / "released/version_1.json"


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(1, 2), st.booleans(), st.integers(0, 2**31))
def test_every_digit_survives(tmp_path_factory, solves, terms, bounded, seed):
    random = np.random.default_rng(seed)

    def powers(k):
        return dict(enumerate(random.normal(size=k)))

    rows = [random.normal(size=k) for k in range(solves + 1)]
    pwds = [
        [(random.uniform(), *map(powers, [k] * (1 + bounded))) for _ in range(terms)]
        for k in range(1, solves + 1)
    ]
    scheme = jp.MPRK(rows[:-1], rows[-1], pwds)
    path = tmp_path_factory.getbasetemp() / "scheme.json"
    save(scheme, path)
    again = load(str(path))
    assert (again.A, again.b) == (scheme.A, scheme.b)
    assert again.denominators == scheme.denominators
    assert json.loads(path.read_text())["version"] == 1 + bounded


def test_the_released_mprk4_keeps_its_ratios_and_its_estimate():
    scheme = load(VERSION_1.with_name("version_1_mprk4.json"))
    assert scheme.denominators[1:3] == ({0: -1, 1: 2}, {0: -1, 2: 2})
    # Without its guard, the estimate is zero on a source that depends on time alone.
    forced = jp.Flows(lambda t, y, args: {(None, 0): 1 + jnp.sin(t)})
    sol = jp.solve(forced, [1.0], [0, 30], scheme=scheme, rtol=1e-5)
    assert sol.ys[-1, 0] == pytest.approx(32 - np.cos(30), rel=1e-5)


def test_a_shu_osher_form_survives(tmp_path):
    scheme = jp.SSPMPRK([[1], [0.25, 0.75]], [[1], [0, 0.5]], [0, 1])
    save(scheme, tmp_path / "scheme.json")
    assert load(tmp_path / "scheme.json") == scheme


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
        ({"version": 3}, "Upgrade jaxpatankar"),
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


def one_solve(weight=1.0, coefficient=1.0, exponent=1.0, terms=1):
    term = {"coefficient": coefficient, "exponents": [exponent]}
    return {"weights": [weight], "denominator": [term] * terms}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solves": [one_solve()] * 5000}, "5,000 entries, over the limit of 300"),
        ({"solves": [one_solve(terms=1001)]}, "over the limit of 1,000"),
        ({"solves": [one_solve(exponent=1e12)]}, "over the limit of 10,000"),
        ({"solves": [one_solve(weight=10**400)]}, "inf, not a finite number"),
        ({"solves": [one_solve(coefficient=np.nan)]}, "nan, not a finite number"),
        ({"solves": [one_solve(exponent="1" * 10**5)]}, "not a finite number"),
        ({"solves": "x" * 10**5}, "not a list"),
        ({"solves": [None]}, "damaged"),
        ({"order": 10**400}, "not a whole number"),
        ({"version": [0] * 10**5}, "format version"),
    ],
)
def test_absurd_contents_are_refused_briefly(change, message, tmp_path):
    path = tmp_path / "scheme.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(ValueError, match=message) as refusal:
        load(path)
    assert len(str(refusal.value)) < len(str(path)) + 150


def test_size_and_nesting_are_limited(tmp_path):
    path = tmp_path / "scheme.json"
    for opening in ("[", '{"a":', '["]\\"]",'):
        path.write_text(opening * 100_000)
        with pytest.raises(ValueError, match="limit of 20 levels"):
            load(path)
    with open(path, "wb") as file:
        file.truncate(100_000_000)
    with pytest.raises(ValueError, match="limit of 5 MB"):
        load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_edited_file_opens(encoding, tmp_path):
    path = tmp_path / "scheme.json"
    record = json.loads(VERSION_1.read_text()) | {"note": "[" * 50}
    path.write_text(json.dumps(record), encoding)
    assert load(path).b == (0.5, 0, 0.5)


def test_only_what_can_be_loaded_is_saved(tmp_path):
    def scheme(solves):
        rows = [[1 / 3] * k for k in range(solves + 1)]
        return jp.MPRK(rows[:-1], rows[-1], list(range(solves)))

    save(scheme(300), tmp_path / "largest.json")
    assert len(load(tmp_path / "largest.json").b) == 300
    with pytest.raises(ValueError, match=r"cannot hold .* limit of 300"):
        save(scheme(301), tmp_path / "larger.json")
    assert not (tmp_path / "larger.json").exists()


@pytest.mark.parametrize(("solves", "stable"), [(9, False), (10, True)])
def test_the_kept_finds_have_order_five(solves, stable):
    scheme = load(
        Path(__file__).parents[2] / f"examples/schemes/order5_{solves}_solves.json"
    )
    assert scheme.linear_solves == solves
    assert min(weight for row in (*scheme.A, scheme.b) for weight in row) >= 0
    assert jp.analysis.check_order(scheme, 5).ok
    z = np.append(-np.logspace(-2, 8, 100), -np.inf)
    assert (abs(jp.analysis.stability_function(scheme, z)).max() <= 1) == stable
