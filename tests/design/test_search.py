import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpatankar as jp
from jaxpatankar.design import Family, FixedTableau, FreeWeights, Ranking, search

QUICK = {"starts": 4, "steps": 300, "progress": False}


class TwoStages(Family):
    weight: jax.Array
    power: jax.Array

    def scheme(self):
        def pwd(stages, h):
            return stages[0] * (stages[1] / stages[0]) ** self.power

        return jp.MPRK([[], [0.8]], [1 - self.weight, self.weight], [0, pwd])


class OneSolve(Family):
    weight: jax.Array

    def scheme(self):
        return jp.MPRK([[]], [self.weight], [0])


class Numbers(Family):
    alpha: float

    def scheme(self):
        return jp.MPRK22(self.alpha)


@pytest.fixture(scope="module")
def third():
    with jax.enable_x64(False):
        return search(order=3, solves=4, key=jax.random.key(0), **QUICK)


def test_a_third_order_scheme_is_found_without_float64_turned_on(third):
    assert third.ok and third.residual < 1e-13
    assert third.scheme.linear_solves == 4
    assert third.scheme.order == jp.analysis.order(third.scheme) == 3
    assert third.candidates[0] is third.scheme
    assert third.losses.shape == (300, 4)
    assert third.history[149] < 1e-3 * third.history[0]
    assert str(third).startswith("Found order 3 in 4 solves")


def test_the_found_scheme_is_stable_and_adapts_from_zeros(third):
    assert abs(jp.analysis.stability_function(third.scheme, -np.inf)) < 1
    chain = jp.Flows(lambda t, y, args: {(0, 1): y[0], (1, 2): y[1]})
    sol = jp.solve(chain, [1, 0, 0], [0, 1], scheme=third.scheme, rtol=1e-6)
    np.testing.assert_allclose(sol.ys[-1, :2], np.exp(-1), rtol=1e-5)


def test_an_impossible_search_says_so():
    found = search(order=3, solves=3, ranking=None, **QUICK)
    assert not found.ok and not found.candidates
    assert found.residual > 1e-3
    assert found.scheme.order is None
    assert f"best residual of 4 starts is {found.residual:.1e}" in str(found)


def test_the_pwds_alone_give_rk4_order_four():
    A, b = [[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]
    family = FixedTableau(A, b, solves=7)
    found = search(4, family=family, ranking=None, **QUICK)
    assert found.ok
    assert [weight for weight in found.scheme.b if weight] == b


def test_a_users_family_finds_the_known_parameters(capsys):
    with jax.enable_x64(False):
        family = TwoStages(jnp.array(0.5), jnp.array(1.0))
        found = search(2, family=family, ranking=None, starts=2, steps=100)
        assert found.ok and type(found.family) is TwoStages
        assert found.family.power == 1.25 and found.family.power.dtype == np.float32
        assert jp.analysis.order(found.family.scheme()) == 2
        assert abs(jax.jit(lambda: jp.design.residuals(found.scheme, 2))()).max() < 1e-6
    # MPRK22(0.8), from Kopecz and Meister (2018).
    assert found.scheme.b[1] == pytest.approx(1 / 1.6, rel=1e-13)
    assert found.scheme.denominators[1]([1.0, 2.0], 0) == pytest.approx(2**1.25)
    assert "100/100" in capsys.readouterr().err


class Tanh(Family):
    """Classical RK4 in seven solves. A network gives the exponent in one PWD."""

    theta: jax.Array
    net: eqx.nn.MLP

    def scheme(self):
        def second(s, h):
            return s[0] * jnp.exp(self.net(s[1] / s[0] - 1))

        def fifth(s, h):
            x, y = s[2] / s[0] - 1, s[3] / s[0] - 1
            return s[0] * (1 + jnp.tanh(self.theta[0] * x + self.theta[1] * y))

        w = [1 / 6, 0, 0, 1 / 3, 1 / 3, 1 / 6]
        A = [[], [0.25], [0, 0.5], [0.5, 0, 0], [0, 0, 0, 0.5], [0, 0, 0, 0, 1], w]
        return jp.MPRK(A, [*w, 0], [0, second, 2, 2, fifth, 5, 6])


def test_functions_and_a_network_give_rk4_order_four():
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    found = search(4, family=Tanh(jnp.ones(2), net), ranking=None, **QUICK)
    assert found.ok
    np.testing.assert_allclose(found.family.theta, [4, -2], rtol=1e-9)
    value, slope = jax.jit(jax.value_and_grad(found.family.net))(0.0)
    assert (value, slope) == pytest.approx((0, 2), abs=1e-9)


class Alpha(Family):
    """Every member has order 2."""

    alpha: jax.Array

    def scheme(self):
        return jp.MPRK22(self.alpha)


def test_the_users_optimiser_descends_the_users_loss():
    def loss(scheme):
        return (scheme.alpha - 3) ** 2

    def update(slopes, state, parameters):
        assert type(slopes) is type(parameters) is Alpha
        return Alpha((3 - parameters.alpha) / 10), state

    optimiser = optax.GradientTransformation(lambda parameters: (), update)
    options = QUICK | {"steps": 40, "ranking": None}
    found = search(
        2, family=Alpha(jnp.array(9.0)), loss=loss, optimiser=optimiser, **options
    )
    np.testing.assert_allclose(found.losses[1:20] / found.losses[:19], 0.81, rtol=1e-9)
    assert found.ok and found.family.alpha == pytest.approx(3, abs=1e-6)


def test_the_term_for_steady_states_steers_away_from_false_ones():
    def wrong(scheme):
        return jp.analysis.steady_state_scan(scheme, "nonlinear").count

    class UpToOne(Alpha):
        def scheme(self):
            return jp.MPRK22(0.75 + jnp.sin(self.alpha) / 4)

    family, ranking = UpToOne(jnp.array(-0.5)), Ranking(0, 0, 0, steady_states=100)
    found = search(
        2, family=family, ranking=ranking, starts=1, steps=100, progress=False
    )
    assert found.ok and wrong(family.scheme()) > 0 and wrong(found.scheme) == 0


def test_a_scheme_that_fails_on_unseen_systems_is_not_ok():
    class ForTwoSpecies(jp.MPRK):
        def advance(self, model, t, y, h):
            return super().advance(model, t, y, h * model.packing.size / 2)

    class Overfitted(OneSolve):
        def scheme(self):
            return ForTwoSpecies([[]], [self.weight], [0])

    found = search(1, family=Overfitted(jnp.array(0.8)), ranking=None, **QUICK)
    assert found.residual < 1e-13 and not found.ok
    assert "`check_order` disagrees" in str(found)


def test_the_ranking_picks_the_member_that_it_should():
    # R(-inf) of MPRK22(alpha) is -1 / (2 alpha), and nodes are held to at most 1.
    ranking = Ranking(error=0, stability=1, zeros=0)
    family = FreeWeights(2, embedded=False)
    found = search(2, family=family, ranking=ranking, **QUICK)
    assert found.scheme.A[1][0] == pytest.approx(1, abs=0.01)


def test_a_key_fixes_the_result():
    family = OneSolve(jnp.array(0.8))
    first, again, other = (
        search(1, family=family, key=key, ranking=None, starts=1, steps=2).history[0]
        for key in map(jax.random.key, (0, 0, 1))
    )
    assert first == again != other


def test_true_counts_as_one_as_in_the_first_release():
    family = FreeWeights(True, terms=True)
    found = search(True, family=family, ranking=None, starts=True, steps=2)
    assert found.losses.shape == (2, 1)
    assert (found.order, found.scheme.linear_solves) == (1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: search(0, 3), "`order` must be a whole number of at least 1"),
        (lambda: search(3, 2.5), "`solves` must be a whole number"),
        (lambda: search(3, 4, starts=0), "`starts` must be"),
        (lambda: search(3), "either `solves`"),
        (lambda: search(3, 4, family=FreeWeights(4)), "either `solves`"),
        (lambda: search(3, 4, key=0), "jax.random.key"),
        (lambda: search(3, 4, ranking=True), "`ranking` must be"),
        (lambda: search(3, 4, loss=1.0), "`loss` must be a function"),
        (lambda: search(1, 1, loss=lambda s: jnp.ones(2), **QUICK), "one real number"),
        (lambda: search(3, 4, optimiser=optax.adam), "optax.adam"),
        (lambda: search(3, family=jp.MPRK22()), "Subclass it"),
        (lambda: search(2, family=Numbers(1.0)), "no parameters"),
        (lambda: FixedTableau([[], [1]], [0.5, 0.5], solves=1), "at least 2"),
        (lambda: dataclasses.replace(Ranking(), zeros=-1), "`zeros` must be"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
