import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from .running import assert_same, natively, plainly

FLOATS = [
    0.0,
    -0.0,
    1,
    -1,
    0.5,
    -2.5,
    3.5,
    0.1,
    1e-20,
    3e9,
    -1e30,
    np.inf,
    -np.inf,
    np.nan,
]
INTEGERS = ["int8", "int32", "int64", "uint8", "uint32", "uint64"]
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]


def conversions(x):
    return [x.astype(dtype) for dtype in [*INTEGERS, "bool", "float32", "float64"]]


def signs_of_zeros(results):
    return jax.tree.map(lambda x: np.signbit(x) & (np.asarray(x) == 0), results)


def compare_on_all_pairs(fn, values, rtol=0.0):
    """In the lanes of a batch, along an array, and one number at a time."""
    x, y = (np.array(side) for side in zip(*itertools.product(values, repeat=2)))
    expected = plainly(fn, x, y)
    for found in (
        natively(fn, x, y, in_axes=0),
        natively(fn, x, y),
        natively(lambda *xs: lax.map(lambda pair: fn(*pair), xs), x, y),
    ):
        assert_same(found, expected, rtol)
        assert_same(signs_of_zeros(found), signs_of_zeros(expected), label="signs")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exact_operations_on_floats(dtype):
    binary = [*COMPARISONS, lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.nextafter]
    unary = [lax.abs, lax.neg, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round]
    unary += [lax.is_finite, lax.sqrt, lax.square, jnp.signbit, conversions]

    def fn(x, y):
        return (
            [f(x, y) for f in binary],
            [f(x) for f in unary],
            [lax.clamp(y, x, y + 2), jnp.maximum(x, 0.25), jnp.minimum(np.nan, x)],
            [f(x, zero) for f in (jnp.maximum, jnp.minimum) for zero in (0.0, -0.0)],
            [jnp.stack([x, y]).max(0), lax.cummin(jnp.stack([x, y]))[1]],
            [x**0, x**3, x**-2],
        )

    compare_on_all_pairs(fn, np.array(FLOATS, dtype))


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-6), ("float64", 4e-15)])
def test_functions_of_floats(dtype, rtol):
    names = """exp expm1 log log1p tanh logistic rsqrt cbrt sin cos tan asin acos atan
        sinh cosh asinh acosh atanh erf erfc exp2"""

    def fn(x, y):
        return (
            [getattr(lax, f)(x) for f in names.split()],
            lax.pow(x, y),
            lax.atan2(x, y),
        )

    compare_on_all_pairs(fn, np.array(FLOATS, dtype), rtol)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="an older JAX lacks them")
@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-6), ("float64", 4e-15)])
def test_the_primitives_of_newer_jax(dtype, rtol):
    names = "log2 log2p1 exp2m1 sinpi cospi tanpi asinpi acospi atanpi"

    def fn(x, y):
        return (
            [getattr(lax, f)(x) for f in names.split()],
            [lax.atan2pi(x, y), lax.polynomial(x, [2, y, 1])],
            [lax.fma(x, y, -x), lax.fmuladd(x, x, y * y)],
        )

    compare_on_all_pairs(fn, np.array([*FLOATS, 2, -0.5, -3, 0.8, -1.3], dtype), rtol)


def of(module, names):
    return {name: getattr(module, name) for name in names.split()}


COMMON = {
    **of(jnp, "log2 log10 exp2 sinc tanh arcsinh arctan cbrt"),
    **of(special, "erf erfc ndtr log_ndtr ndtri expit logit gamma gammaln entr"),
    **of(jax.nn, "softplus gelu silu mish log_sigmoid softmax logsumexp"),
    "polyval": lambda x: jnp.polyval(np.arange(1.0, 12), x),
    "polyval by its terms": lambda x: jnp.polyval(x[:3], x),
    "logaddexp": lambda x: jnp.logaddexp(x, 0.3),
    "beta": lambda x: special.beta(x, 2.5),
    "gamma density": lambda x: stats.gamma.pdf(2 * x, 3 + x),
}


@pytest.mark.parametrize("name", COMMON)
def test_common_functions_and_their_slopes_are_machine_code(name):
    def fn(x):
        return jax.jvp(COMMON[name], (x,), (x,))

    x = np.linspace(0.05, 0.9, 20)
    assert_same(natively(fn, x), plainly(fn, x), 1e-12)


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-6), ("float64", 2e-15)])
def test_digamma(dtype, error):
    x = np.r_[
        np.geomspace(1e-9, 1e15, 99), np.linspace(0.1, 9, 90), -0.3 - np.arange(9)
    ]
    x = x.astype(dtype)
    with mpmath.workdps(40):
        exact = [float(mpmath.digamma(z)) for z in x.tolist()]
    np.testing.assert_allclose(natively(lax.digamma, x), exact, error, error)
    edges = natively(lax.digamma, np.array([0, -0.0, -2, np.inf, -np.inf], dtype))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.inf, np.nan])


@pytest.mark.parametrize("dtype", INTEGERS)
def test_operations_on_integers(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, 2, 7, info.bits - 1, info.bits, info.max, info.min]
    values += [-1, -7] if info.min else []
    binary = [*COMPARISONS, lax.add, lax.sub, lax.mul, lax.div, lax.rem]
    binary += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.shift_left]
    binary += [lax.shift_right_logical, lax.shift_right_arithmetic]
    unary = [lax.neg, lax.sign, lax.bitwise_not, jnp.abs, conversions]

    def fn(x, y):
        return [f(x, y) for f in binary], [f(x) for f in unary], x**3

    compare_on_all_pairs(fn, np.array(values, dtype))


def test_operations_on_flags():
    def fn(x, y):
        logic = [x & y, x | y, x ^ y, ~x, jnp.where(x, y, ~y)]
        return [f(x, y) for f in COMPARISONS], logic, conversions(x)

    compare_on_all_pairs(fn, [True, False, True, False, False])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh", "logistic"])
def test_our_own_functions_are_right_to_three_units(name, dtype):
    info, random = np.finfo(dtype), np.random.default_rng(0)
    low, high = np.log([info.tiny, info.max]) * 0.9999
    near = random.choice([-1, 1], 600) * 10 ** random.uniform(-20, 1.5, 600)
    wide = np.r_[random.uniform(low, high, 600), low, high]
    points = {
        "log": np.r_[np.exp(wide), 1 + near[near > -1]],
        "log1p": np.r_[np.exp(wide), near[near > -1]],
    }.get(name, np.r_[wide, near]).astype(dtype)
    exact = mpmath.sigmoid if name == "logistic" else getattr(mpmath, name)
    found = np.asarray(natively(getattr(lax, name), points))
    with mpmath.workdps(40):
        for x, y in zip(points.tolist(), found.tolist()):
            assert abs(y - exact(x)) <= 3 * float(info.eps) * abs(exact(x)), x


def test_products_keep_their_order():
    def fn(tiny, huge, third):
        return (tiny / (2 * tiny)) * tiny, (huge * tiny) * tiny, (third - 1 / 3) * 0.1

    inputs = [np.full(64, x, np.float32) for x in (1e-30, 1e30, 1 / 3)]
    found = np.array(natively(fn, *inputs, in_axes=0))[:, 0]
    np.testing.assert_allclose(found, [5e-31, 1e-30, 0], rtol=1e-6)
