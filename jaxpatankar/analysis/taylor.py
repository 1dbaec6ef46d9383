"""Taylor-mode autodiff: run a JAX function on power series in h.

Nested `jvp` costs 2^k for k derivatives, and `jax.experimental.jet` knows neither
`cond` nor scatters nor 0/0. This interpreter costs k², and compiles no step.

Every value is carried twice: as a series about h = 0, and as a number at one small
h > 0. The number decides each comparison, so `max`, `where` and `cond` take the branch
that a small step takes, also where the two sides tie at h = 0.
"""

import operator
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._backend import (
    JaxprEqn,
    Literal,
    ShapedArray,
    equations,
    eval_jaxpr,
    name_of,
    parts,
    pruned,
    scan_counts,
    shaped,
)
from ..model.passes.driver import Pass
from ..model.passes.folding import fold
from ..model.passes.primitives import Trait, has
from .power_series import Series, stack

# Small enough for the first term that differs to decide a comparison, and large enough
# for a term in h⁶ to show beside 1 in float64.
_SMALL_STEP = 2.0**-8
JITTER = 1e-15
"""The relative size of the random errors that arithmetic makes on purpose."""
_ERRORS = 1 + np.random.default_rng(0).uniform(-JITTER, JITTER, 2**16 + 1)


_Plain = Array | np.ndarray


class _Varying(NamedTuple):
    """A value that depends on h. All others are plain arrays."""

    number: _Plain
    series: Series


_Value = _Plain | _Varying


class TaylorMode:
    """A function, traced once, that takes series in place of any of its arrays."""

    def __init__(self, fn: Callable[..., PyTree], *example: PyTree) -> None:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
        self._jaxpr = pruned(closed, [True] * len(closed.out_avals))
        self._structure = jax.tree.structure(shapes)

    @property
    def single_precision(self) -> bool:
        """Whether the function holds a number that was rounded to float32."""
        used = (x.aval for eqn in equations(self._jaxpr.jaxpr) for x in eqn.invars)
        return any(getattr(aval, "dtype", None) == np.float32 for aval in used)

    def __call__(self, *args: PyTree) -> PyTree:
        """The function's result, with a `Series` for each array."""
        leaves = jax.tree.leaves(args)
        degree = next(x.degree for x in leaves if isinstance(x, Series))
        inputs = [
            _Varying(x.at(_SMALL_STEP), x) if isinstance(x, Series) else x
            for x in leaves
        ]
        # Branches that are not taken may divide by zero.
        with np.errstate(all="ignore"):
            outputs = _run(self._jaxpr, inputs)
        series = [Series.of(_series(x), degree) for x in outputs]
        return jax.tree.unflatten(self._structure, series)


def _number(x: _Value) -> _Plain:
    return x.number if isinstance(x, _Varying) else x


def _series(x: _Value) -> Series | np.ndarray:
    return x.series if isinstance(x, _Varying) else np.asarray(x)


class _Taylor(Pass[_Value]):
    def constant(self, array: ArrayLike, aval: ShapedArray) -> _Value:
        return cast(_Plain, array)

    def literal(self, x: Literal) -> _Value:
        return np.asarray(x.val, shaped(x).dtype)

    def within(self, eqn: JaxprEqn) -> Pass[_Value] | None:
        return None if name_of(eqn) == "custom_linear_solve" else self

    def apply(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        return _CONTROL.get(name_of(eqn), _apply)(eqn, operands)


_run = _Taylor().run


def _bind(eqn: JaxprEqn, inputs: Sequence[_Plain]) -> list[_Plain]:
    typed = [np.asarray(x, shaped(v).dtype) for x, v in zip(inputs, eqn.invars)]
    if (ufunc := _UFUNCS.get(name_of(eqn))) and _is_float(typed[0]):
        return [np.asarray(ufunc(*typed))]
    return [*fold(eqn, typed)]


def _is_float(x: _Plain) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _apply(eqn: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[_Value]:
    name = name_of(eqn)
    numbers = _bind(eqn, [_number(x) for x in inputs])
    varying = [x for x in inputs if isinstance(x, _Varying)]
    if not varying or not any(map(_is_float, numbers)) or name in _STEPWISE:
        return numbers
    degree = varying[0].series.degree
    if name in _ARITHMETIC:
        series = [_jittered(_ARITHMETIC[name](*map(_series, inputs)), numbers[0])]
    elif name in _CHOICES:
        series = [_choose(name, inputs, degree)]
    elif name == "integer_pow":
        series = [varying[0].series ** eqn.params["y"]]
    elif has(eqn, Trait.LINEAR) or (name == "dot_general" and len(varying) == 1):
        series = _term_by_term(eqn, inputs, degree)
    elif name == "dot_general":
        series = [_bilinear(eqn, varying[0].series, varying[1].series)]
    elif name in ("reduce_max", "reduce_min"):
        series = [_extreme(varying[0], numbers[0], eqn.params["axes"])]
    elif name == "custom_linear_solve":
        series = [_linear_solve(eqn, inputs, degree)]
    elif name == "lu":  # `_linear_solve` does without the factors
        series = [Series(np.full(degree + 1, np.nan))] * len(numbers)
    else:
        series = _from_derivative(eqn, inputs, degree)
    return [
        _Varying(x, Series(np.broadcast_to(s.terms, (*x.shape, degree + 1))))
        if _is_float(x)
        else x
        for x, s in zip(numbers, series)
    ]


def _jittered(x: Series, number: _Plain) -> Series:
    """The series with errors that differ between entries, and so between copies.

    The constant term is spared, since a 0/0 may need it to cancel exactly. The errors
    are drawn from the series' own bits, so a check gives the same answer every time.
    """
    terms = np.broadcast_to(x.terms, (*number.shape, x.degree + 1)).copy()
    first = zlib.crc32(terms.data) % len(_ERRORS)
    errors = _ERRORS.take(np.arange(first, first + terms.size), mode="wrap")
    terms[..., 1:] *= errors.reshape(terms.shape)[..., 1:]
    return Series(terms)


def _power(base: Series, exponent: Series | np.ndarray) -> Series:
    if not isinstance(exponent, Series):
        return base**exponent
    return (exponent * Series.of(base, exponent.degree).log()).exp()


_ARITHMETIC: dict[str, Callable[..., Series]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": Series.__neg__,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": _power,
    "square": lambda x: x * x,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "exp": Series.exp,
    "expm1": lambda x: x.exp() - 1,
    "log": Series.log,
    "log1p": lambda x: (x + 1).log(),
    "convert_element_type": lambda x: x,
    "copy": lambda x: x,
    # The series is that of the value, whatever a derivative rule makes of it.
    "stop_gradient": lambda x: x,
}
# JAX would compile a program for each of these, and for every shape.
_UFUNCS = {
    "div": np.divide, "exp": np.exp, "log": np.log, "abs": np.abs, "sqrt": np.sqrt,
    "pow": np.power, "max": np.maximum, "min": np.minimum, "gt": np.greater,
    "ge": np.greater_equal, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
    "add_any": np.add,
}  # fmt: skip
_CHOICES = {"select_n", "max", "min", "abs"}
_STEPWISE = {"sign", "floor", "ceil", "round"}


def _choose(name: str, inputs: Sequence[_Value], degree: int) -> Series:
    numbers = [np.asarray(_number(x)) for x in inputs]
    cases = [Series.of(_series(x), degree).terms for x in inputs]
    if name == "select_n":
        which, cases = numbers[0], cases[1:]
    elif name == "abs":
        which, cases = numbers[0] < 0, [cases[0], -cases[0]]
    else:
        which = np.less(*numbers) if name == "max" else np.greater(*numbers)
    return Series(np.choose(np.asarray(which, int)[..., None], cases))


def _extreme(x: _Varying, extreme: _Plain, axes: tuple[int, ...]) -> Series:
    winners = (np.asarray(x.number) == np.expand_dims(extreme, axes))[..., None]
    return Series(np.where(winners, x.series.terms, 0.0).sum(axes) / winners.sum(axes))


def _term_by_term(eqn: JaxprEqn, inputs: Sequence[_Value], degree: int) -> list[Series]:
    def term(x: _Value, k: int) -> _Plain:
        if isinstance(x, _Varying):
            return x.series.terms[..., k]
        is_factor = name_of(eqn) == "dot_general"
        return np.zeros_like(x) if k and _is_float(x) and not is_factor else x

    results = [_bind(eqn, [term(x, k) for x in inputs]) for k in range(degree + 1)]
    return [Series(np.stack(terms, axis=-1)) for terms in zip(*results)]


def _bilinear(eqn: JaxprEqn, a: Series, b: Series) -> Series:
    def term(k: int) -> np.ndarray:
        pairs = ([a.terms[..., j], b.terms[..., k - j]] for j in range(k + 1))
        return np.sum([_bind(eqn, pair)[0] for pair in pairs], axis=0)

    return Series(np.stack([term(k) for k in range(a.degree + 1)], axis=-1))


def _linear_solve(eqn: JaxprEqn, inputs: Sequence[_Value], degree: int) -> Series:
    """Solve M(h) x = b(h): each correction with M(0) gains one degree."""
    params = eqn.params
    factors, b = inputs[: params["const_lengths"].matvec], inputs[-1]
    shape = np.shape(_number(b))

    def times(x: Series) -> Series:
        vector = _Varying(np.zeros(shape), x)
        product = _run(params["jaxprs"].matvec, [*factors, vector])[0]
        return Series.of(_series(product), degree)

    jaxpr, consts = parts(params["jaxprs"].matvec)
    at_zero = [
        x.series.terms[..., 0] if isinstance(x, _Varying) else x for x in factors
    ]
    units = np.eye(np.prod(shape, dtype=int)).reshape(-1, *shape)
    (columns,) = jax.vmap(lambda x: eval_jaxpr(jaxpr, consts, *at_zero, x))(units)
    inverse = np.asarray(jnp.linalg.inv(columns.reshape(len(units), -1).T))
    x = Series.of(np.zeros(shape), degree)
    for _ in range(degree + 1):
        residual = (_series(b) - times(x)).terms.reshape(-1, degree + 1)
        x += Series((inverse @ residual).reshape(x.terms.shape))
    return x


def _from_derivative(
    eqn: JaxprEqn, inputs: Sequence[_Value], degree: int
) -> list[Series]:
    """Any other primitive: integrate the series of its JVP, one degree lower."""
    places = [i for i, x in enumerate(inputs) if isinstance(x, _Varying)]

    def primitive(*varying: _Plain) -> list[_Plain]:
        given = dict(zip(places, varying))
        operands = [given.get(i, x) for i, x in enumerate(inputs)]
        outputs = eqn.primitive.bind(*operands, **eqn.params)
        return list(outputs) if eqn.primitive.multiple_results else [outputs]

    def derivative(primals: list[Array], tangents: list[Array]) -> list[Array]:
        outputs, slopes = jax.jvp(primitive, primals, tangents)
        return [s if _is_float(x) else x for x, s in zip(outputs, slopes)]

    series = [x.series for x in inputs if isinstance(x, _Varying)]
    points = [s.terms[..., 0] for s in series]
    starts = primitive(*points)
    if degree == 0:
        return [Series.of(start, 0) for start in starts]
    slopes = TaylorMode(derivative, points, points)(
        [Series(s.terms[..., :-1]) for s in series], [s.derivative() for s in series]
    )
    return [slope.integral(start) for slope, start in zip(slopes, starts)]


def _cond(eqn: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[_Value]:
    return _run(eqn.params["branches"][int(_number(inputs[0]))], inputs[1:])


def _while(eqn: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[_Value]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    carry = inputs[second:]
    while _number(*_run(eqn.params["cond_jaxpr"], [*inputs[:first], *carry])):
        carry = _run(eqn.params["body_jaxpr"], [*inputs[first:second], *carry])
    return carry


def _scan(eqn: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[_Value]:
    body, (first, carried) = eqn.params["jaxpr"], scan_counts(eqn)
    whole = first + carried
    constants, carry = inputs[:first], inputs[first:whole]
    direction = -1 if eqn.params["reverse"] else 1
    rows = []
    for i in range(eqn.params["length"])[::direction]:
        outputs = _run(
            body, [*constants, *carry, *(_row(x, i) for x in inputs[whole:])]
        )
        carry = outputs[:carried]
        rows.append(outputs[carried:])
    return [*carry, *map(_stack, zip(*rows[::direction]))]


def _row(x: _Value, i: int) -> _Value:
    number = np.asarray(_number(x))[i]
    return _Varying(number, x.series[i]) if isinstance(x, _Varying) else number


def _stack(rows: Sequence[_Value]) -> _Value:
    numbers = np.stack([_number(x) for x in rows])
    degrees = [x.series.degree for x in rows if isinstance(x, _Varying)]
    if not degrees:
        return numbers
    return _Varying(numbers, stack([Series.of(_series(x), degrees[0]) for x in rows]))


_CONTROL: dict[str, Callable[[JaxprEqn, Sequence[_Value]], Sequence[_Value]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
