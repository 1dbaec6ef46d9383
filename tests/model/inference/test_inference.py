"""What is found in a dy/dt, and that finding it changes nothing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpatankar as jp

from . import random_arrays, random_networks
from .finding import conserved_sums, found_in

K = np.array([0.7, 0.3, 1.9, 1.1])
ENZYME = np.array([[-1, 1, 1], [-1, 1, 0], [1, -1, -1], [0, 0, 1]])
WIDTHS = np.linspace(1, 3, 60) ** 1.3


def moves(slope, shape, args=K, **options):
    """The ends of the flows, once dy/dt is seen to be the user's."""
    y = np.random.default_rng(0).uniform(0.2, 1, shape)
    description, found = found_in(jp.ODE(slope, **options), y, args)
    np.testing.assert_allclose(found(0.6, y, args), slope(0.6, y, args), atol=1e-13)
    _, src, dst, _ = description.stoichiometry.transfers
    return description, set(zip(src.tolist(), dst.tolist()))


@pytest.mark.parametrize("seed", range(30))
def test_random_networks_give_their_slopes_and_invariants(seed):
    random_networks.check_structure(seed)


@pytest.mark.filterwarnings("ignore:The fixed steps are too long")
@pytest.mark.parametrize("seed", [0, 6, 12, 18, 24])
def test_random_networks_keep_their_signs_and_mass_in_long_steps(seed):
    random_networks.check_guarantees(seed)


@pytest.mark.parametrize("seed", range(12))
def test_random_array_code_keeps_its_values_and_derivatives(seed):
    random_arrays.check(seed)


@pytest.mark.parametrize(
    ("loss", "gain"),
    [
        (lambda a, k: k[0] * a / (k[1] + a), lambda a, k: a / (a + k[1]) * k[0]),
        (lambda a, k: a / (k[1] + a), lambda a, k: (a / k[1]) / (1 + a / k[1])),
        (lambda a, k: (k[0] + k[1]) * a, lambda a, k: a * k[1] + k[0] * a),
        (lambda a, k: 0.3 * a * a, lambda a, k: a**2.0 * 0.1 * 3),
        (lambda a, k: a * (a + 1) ** 2, lambda a, k: a**3 + 2 * a * a + a),
        (lambda a, k: jnp.sqrt(k[0] * a), lambda a, k: jnp.sqrt(a * k[0])),
        (lambda a, k: a * jnp.exp(-k)[2], lambda a, k: jnp.exp(-k[2]) * a),
        (lambda a, k: jnp.where(a > 0.5, k[0], k[1]) * a,) * 2,
        (lambda a, k: jnp.where(a > 0.5, a, 0), lambda a, k: a * (a > 0.5)),
        (lambda a, k: (k[:2] ** np.array([1, 0])).prod() * a, lambda a, k: k[0] * a),
    ],
)
def test_a_term_is_known_however_it_is_written(loss, gain):
    assert moves(lambda t, y, k: [-loss(y[0], k), gain(y[0], k)], 2)[1] == {(0, 1)}


def test_calls_match_only_if_they_compute_the_same():
    def looped(factor):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(factor * x), x)

    def slope(other):
        return lambda t, y, k: [-looped(2.0)(y[0]), looped(other)(y[0])]

    assert moves(slope(2.0), 2)[1] == {(0, 1), (1, 0)}
    assert moves(slope(2.5), 2)[1] == {(0, -1), (-1, 0), (1, -1), (-1, 1)}


def test_a_matrix_of_constants_from_args_gives_its_flows():
    def slope(t, y, k):
        rates = k.reshape(2, 2)
        return rates @ y - rates.sum(0) * y

    assert moves(slope, 2)[1] == {(0, 1), (1, 0)}


def test_overlapping_sums_get_weights():
    def slope(t, y, k):
        return ENZYME @ (k[:3] * jnp.array([y[0] * y[1], y[2], y[2]]))

    description, _ = moves(slope, 4)
    assert conserved_sums(description).tolist() == [[1, 0, 1, 0], [0, 1, 1, 1]]
    assert description.weights.tolist() == [1, 1, 2, 1]


def test_two_branches_leave_their_source_and_an_empty_one_gets_nothing():
    def slope(t, y, k):
        rate = k[0] * k[2] * y[0]
        return [-rate, (1 - k[1]) * k[2] * k[0] * y[0], k[1] * rate]

    description, ends = moves(slope, 3)
    assert (1, 2) not in ends and len(conserved_sums(description)) == 1
    sol = jp.solve(jp.ODE(slope), [1.0, 0, 0], [0, 1, 5], np.array([0.7, 1, 1.9]))
    assert not sol.ys[:, 1].any()


def test_a_factor_that_vanishes_as_a_difference_stays_whole():
    def slope(t, y, k):
        grazing = 0.5 * (1 - jnp.exp(-1.21 * y[0] ** 2))
        return [0.3 * y[0] - grazing * y[1], y[1] * (grazing - 0.03)]

    found = found_in(jp.ODE(slope), np.ones(2), K)[1]
    assert found(0.0, np.array([1e-40, 0.7]), K)[0] == 0.3 * 1e-40


@pytest.mark.parametrize(
    "rate",
    [lambda v: (v - 1e3) * (v - 1e3), lambda v: (v - 1e3) / jnp.expm1(v - 1e3)],
    ids=["a double root", "0/0"],
)
def test_multiplying_out_costs_no_digits(rate):
    y = np.array([1e3 + 1e-9])
    found = found_in(jp.ODE(lambda t, y, _: rate(y)), y, None)[1]
    np.testing.assert_allclose(found(0.0, y, None), rate(y), rtol=1e-14)


def test_a_network_is_one_source_or_sink_for_each_species():
    net = eqx.nn.MLP(3, 3, 32, 2, jnp.tanh, key=jax.random.key(0))
    description, ends = moves(lambda t, y, _: net(y), 3)
    assert len(description.stoichiometry) == 6
    assert ends == {pair for k in range(3) for pair in ((k, -1), (-1, k))}


@pytest.mark.parametrize(
    ("slope", "weights"),
    [
        (lambda t, y, k: k[0] * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)), 1),
        (lambda t, y, k: jnp.diff(jnp.pad(k[0] * (y[1:] - y[:-1]), 1)), 1),
        (lambda t, y, k: jnp.diff(jnp.pad(jnp.diff(y), 1)) / WIDTHS, WIDTHS),
        (lambda t, y, k: -jnp.diff(jnp.pad(k[0] * y[:-1], 1)) / WIDTHS, WIDTHS),
    ],
    ids=["roll", "slices", "uneven diffusion", "uneven advection"],
)
def test_a_stencil_gives_flows_between_neighbours(slope, weights):
    description, ends = moves(slope, 60)
    assert description.spatial
    assert {(a - b) % 60 for a, b in ends} <= {1, 59} and min(map(min, ends)) == 0
    np.testing.assert_allclose(description.weights, weights * np.ones(60), rtol=1e-12)


def test_fields_that_react_and_diffuse_keep_their_sums():
    def slope(t, y, k):
        rate = k[0] * y[0] * y[1]
        spread = sum(jnp.roll(y, s, axis) - y for s in (1, -1) for axis in (1, 2))
        return k[1:, None, None] * spread + jnp.stack([-rate, -rate, rate])

    description, _ = moves(slope, (3, 16, 16))
    sums = conserved_sums(description).reshape(2, 3, -1)
    assert (sums == np.array([[1, 0, 1], [0, 1, 1]])[..., None]).all()


def test_cells_that_exchange_nothing_stay_apart():
    def slope(t, y, k):
        return jnp.stack(
            [k[1] - 2 * k[0] * y[0] ** 2, k[0] * y[0] * y[0] - WIDTHS * y[1]]
        )

    description, ends = moves(slope, (2, 60))
    assert description.cells == (60,) and ends == {(-1, 0), (0, 1), (1, -1)}


def test_a_forcing_of_both_signs_joins_no_cells():
    wave = np.sin(np.arange(1e5) + 1)
    _, ends = moves(lambda t, y, k: k[0] * wave - y, len(wave))
    assert all(-1 in pair for pair in ends)


@pytest.mark.parametrize("traced", [True, False])
def test_a_limited_flux_is_one_flow_with_the_terms_beside_it(traced):
    def slope(t, y, k):
        speed, mixing = k[:2] if traced else (0.7, 0.0125)
        behind, ahead = y - jnp.roll(y, 1), jnp.roll(y, -1) - y
        rise = jnp.maximum(behind * ahead, 0) / (behind + ahead + 1e-30)
        flux = speed * (y + rise) - mixing * ahead
        return jnp.roll(flux, 1) - flux

    assert len(moves(slope, 60)[0].stoichiometry) == 2 * 60


@pytest.mark.filterwarnings("error:.*went below zero", "ignore:The fixed steps")
@pytest.mark.parametrize("scheme", [None, jp.MPRK43I()], ids=["default", "MPRK43I"])
def test_the_rounding_of_a_limiter_takes_no_cell_below_zero(scheme):
    def slope(t, y, _):
        behind, ahead = y - jnp.roll(y, 1), jnp.roll(y, -1) - y
        rises = behind * ahead > 0
        flux = y + jnp.where(
            rises, behind * ahead / jnp.where(rises, behind + ahead, 1), 0
        )
        return jnp.roll(flux, 1) - flux

    y0 = 1.0 * (abs(np.arange(200) - 60) < 20)
    ys = jp.solve(jp.ODE(slope), y0, [0, 20, 40], scheme=scheme, dt=0.2).ys
    assert ys.min() >= 0
    np.testing.assert_allclose(ys[-1] @ np.arange(200) / y0.sum(), 100, rtol=1e-3)


def test_a_long_field_that_drains_into_a_collector_keeps_its_sum():
    def slope(t, y, k):
        flux = k[0] * jnp.diff(y[1:], prepend=0)
        return jnp.diff(jnp.pad(flux, 1))

    description, ends = moves(slope, 30_000)
    assert (1, 0) in ends and (
        conserved_sums(description) == np.ones((1, 30_000))
    ).all()
    assert len(conserved_sums(description)) == 1
