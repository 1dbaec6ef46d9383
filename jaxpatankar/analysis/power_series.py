"""Arithmetic on truncated power series in the step size h."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# A leading coefficient this small beside the first few is a zero, blurred by rounding.
# Later ones are left out, so that the verdict does not change with the degree.
_ROUNDING, _FIRST_FEW = 1e-12, 7


@dataclass(frozen=True, eq=False)
class Series:
    """An array of power series, with the coefficient of h^k at `terms[..., k]`.

    NaN marks a coefficient that is unknown: those that a cancelled 0/0 pushes past the
    last degree, and all of a pole's.
    """

    terms: np.ndarray

    # NumPy then leaves `array * series` to the reflected operators below.
    __array_ufunc__ = None

    @classmethod
    def of(cls, value: object, degree: int) -> "Series":
        """A series as it is, or a constant as a series."""
        if isinstance(value, Series):
            return value
        constant = np.asarray(value)
        terms = np.zeros((*constant.shape, degree + 1))
        terms[..., 0] = constant
        return cls(terms)

    @classmethod
    def variable(cls, degree: int) -> "Series":
        """h itself."""
        return cls(np.eye(1, degree + 1, 1)[0])

    @property
    def degree(self) -> int:
        return self.terms.shape[-1] - 1

    def at(self, h: float) -> np.ndarray:
        """The sum of the series."""
        return self.terms @ h ** np.arange(self.degree + 1)

    def up_to(self, degree: int) -> "Series":
        """The series with zeros for the coefficients above `degree`."""
        return Series(np.where(np.arange(self.degree + 1) <= degree, self.terms, 0.0))

    def derivative(self) -> "Series":
        return Series(self.terms[..., 1:] * np.arange(1, self.degree + 1))

    def integral(self, start: ArrayLike) -> "Series":
        terms = self.terms / np.arange(1, self.degree + 2)
        return Series(np.insert(terms, 0, start, axis=-1))

    def __getitem__(self, index: int) -> "Series":
        return Series(self.terms[index])

    def __neg__(self) -> "Series":
        return Series(-self.terms)

    def __add__(self, other: "Series | ArrayLike") -> "Series":
        return Series(self.terms + Series.of(other, self.degree).terms)

    def __sub__(self, other: "Series | ArrayLike") -> "Series":
        return self + -Series.of(other, self.degree)

    def __rsub__(self, other: "Series | ArrayLike") -> "Series":
        return -self + other

    def __mul__(self, other: "Series | ArrayLike") -> "Series":
        if not isinstance(other, Series):
            return Series(_times(self.terms, np.asarray(other)[..., None]))
        a, b = np.broadcast_arrays(self.terms, other.terms)
        times = _times if np.isnan(a).any() or np.isnan(b).any() else np.multiply
        product = times(a[..., :1], b)
        for k in range(1, self.degree + 1):
            product[..., k:] += times(a[..., k : k + 1], b[..., :-k])
        return Series(product)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: "Series | ArrayLike") -> "Series":
        if not isinstance(other, Series):
            return Series(self.terms / np.asarray(other)[..., None])
        a, b = np.broadcast_arrays(self.terms, other.terms)
        zeros = _leading_zeros(b)
        if zeros.any():
            pole = _leading_zeros(a) < zeros
            a, b = np.where(pole, np.nan, _shift(a, -zeros)), _shift(b, -zeros)
        quotient = a.copy()
        for k in range(self.degree + 1):
            quotient[..., k] /= b[..., 0]
            rest = b[..., 1 : self.degree + 1 - k]
            quotient[..., k + 1 :] -= quotient[..., k : k + 1] * rest
        return Series(quotient)

    def __rtruediv__(self, other: "Series | ArrayLike") -> "Series":
        return Series.of(other, self.degree) / self

    def __pow__(self, exponent: ArrayLike) -> "Series":
        # With x = h^v u, the power is h^(v e) u^e: a series if v e is a whole number.
        exponent = np.asarray(exponent)[..., None]
        zeros = _leading_zeros(self.terms)
        u = _shift(self.terms, -zeros)
        power = (u[..., :1] ** exponent) * np.ones(self.degree + 1)
        for k in range(1, self.degree + 1):
            j = np.arange(1, k + 1)
            parts = (exponent * j + j - k) * u[..., j] * power[..., k - j]
            power[..., k] = parts.sum(-1) / (k * u[..., 0])
        lead = np.round(zeros * exponent, 9)
        power = _shift(power, np.ceil(lead).astype(int))
        known = (lead % 1 == 0) | (np.arange(self.degree + 1) < lead)
        power = np.where(known & (lead >= 0), power, np.nan)
        vanishes = (zeros > self.degree) & (exponent > 0)
        return Series(np.where(vanishes, 0.0, power))

    def exp(self) -> "Series":
        result = np.exp(self.terms[..., :1]) * np.ones(self.degree + 1)
        slope = self.derivative().terms
        for k in range(1, self.degree + 1):
            result[..., k] = (slope[..., :k] * result[..., k - 1 :: -1]).sum(-1) / k
        return Series(result)

    def log(self) -> "Series":
        if not self.degree:
            return Series(np.log(self.terms))
        slope = self.derivative() / Series(self.terms[..., :-1])
        return slope.integral(np.log(self.terms[..., 0]))


def stack(series: list[Series]) -> Series:
    """Series of one shape, along a new first axis."""
    return Series(np.stack([s.terms for s in series]))


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A product in which an exact zero wins over an unknown."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _leading_zeros(terms: np.ndarray) -> np.ndarray:
    size = np.abs(terms)
    scale = np.fmax.reduce(size[..., :_FIRST_FEW], axis=-1, keepdims=True)
    return np.cumprod(size <= _ROUNDING * scale, axis=-1).sum(-1, keepdims=True)


def _shift(terms: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Multiply each series by its own power of h."""
    last = terms.shape[-1] - 1
    source = np.broadcast_to(np.arange(last + 1) - by, terms.shape)
    moved = np.take_along_axis(terms, np.clip(source, 0, last), axis=-1)
    return np.where(source < 0, 0.0, np.where(source > last, np.nan, moved))
