"""MPRK and GeCo steps written straight from the paper, in 60-digit arithmetic."""

from fractions import Fraction as F
from types import SimpleNamespace

import mpmath as mp

RK4 = [[], [F(1, 2)], [0, F(1, 2)], [0, 0, 1]], [F(1, 6), F(1, 3), F(1, 3), F(1, 6)]


def paper_scheme(changes=()):
    """MPRKord4 as (A, b, denominators), with some denominators replaced."""
    solves = [
        ({0: F(1, 2)}, 0),
        ({1: F(3, 4)}, lambda y, h: y[1] ** 2 / y[0]),
        ({1: 1}, lambda y, h: y[1] ** 2 / y[0]),
        ({0: F(2, 9), 1: F(1, 3), 2: F(4, 9)}, 3),
        ({0: F(1, 4)}, 0),
        ({5: F(1, 2)}, lambda y, h: y[5] ** 2 / y[0]),
        ({0: F(1, 2)}, 6),
        ({7: F(1, 2)}, 6),
        ({8: 1}, 3),
        ({0: F(1, 6), 7: F(1, 3), 8: F(1, 3), 9: F(1, 6)}, 4),
    ]
    *A, b = ([w.get(j, 0) for j in range(i + 1)] for i, (w, _) in enumerate(solves))
    denominators = [dict(changes).get(i, d) for i, (_, d) in enumerate(solves)]
    return [[], *A], b, denominators


def production(y):
    """P[i, j] flows from j to i."""
    a, b, c = y
    return mp.matrix(
        [[0, b * b, c / (1 + a)], [a * b, 0, 2 * c], [a / 2, a * b * c, 0]]
    )


def field(y):
    P, ones = production(y), mp.ones(3, 1)
    return (P - P.T) * ones


def number(x):
    return mp.mpf(F(x).numerator) / F(x).denominator


def mprk_step(A, b, denominators, y, h):
    stages = [y]
    for row, given in zip([*A[1:], b], denominators):
        P = mp.zeros(3)
        for a, stage in zip(row, stages):
            P += abs(number(a)) * (production(stage) if a > 0 else production(stage).T)
        matrix = mp.eye(3)
        for j in range(3):
            own = [stage[j] for stage in stages]
            if not callable(given):
                rho = own[given]
            elif given.__code__.co_argcount == 2:
                rho = given(own, h)
            else:
                rho = given(own, h, [SimpleNamespace(net=field(x)[j]) for x in stages])
            matrix[:, j] -= h * P[:, j] / rho
            matrix[j, j] += h * sum(P[:, j]) / rho
        stages.append(mp.lu_solve(matrix, y))
    return stages[-1]


def geco_step(A, b, phi, y, h):
    stages = [y]
    for row, factor in zip([*A[1:], b], phi):
        slopes = (number(a) * field(stage) for a, stage in zip(row, stages))
        increment = h * sum(slopes, mp.zeros(3, 1))
        stages.append(y + factor(stages, increment, h) * increment)
    return stages[-1]


def local_order(step, *scheme):
    """The slope of the local error between h = 1e-9 and 1e-10, less one."""
    with mp.workdps(60):
        y = mp.matrix([1.25, 0.5, 0.75])

        def error(h):
            # A thousand times more accurate than any step of order 4 could be.
            exact = y
            for _ in range(16):
                exact = geco_step(*RK4, [lambda *_: 1] * 4, exact, h / 16)
            return mp.norm(step(*scheme, y, h) - exact)

        return float(mp.log10(error(mp.mpf("1e-9")) / error(mp.mpf("1e-10")))) - 1
