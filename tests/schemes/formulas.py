"""The Patankar schemes as their papers print them, in mpmath.

This shares no code with the package: each scheme is written out by itself, and each
stage is an LU solve. Call it inside `mp.workdps`.
"""

import functools

import mpmath as mp


class Problem:
    def __init__(self, flows, t, y, h):
        self.flows, self.t, self.y, self.h = flows, mp.mpf(t), mp.matrix(y), mp.mpf(h)
        self.first = self.rates(0, self.y)

    def rates(self, node, y):
        return self.flows(self.t + node * self.h, y, mp)

    def solve(self, terms, den, start=None, sources=1):
        matrix, rhs = mp.eye(len(self.y)), (self.y if start is None else start).copy()
        for weight, rates in terms:
            for pair, rate in rates.items():
                src, dst = pair if weight >= 0 else pair[::-1]
                amount = self.h * abs(weight) * rate
                if src is None:
                    rhs[dst] += sources * amount
                    continue
                matrix[src, src] += amount / den[src]
                if dst is not None:
                    matrix[dst, src] -= amount / den[src]
        return mp.lu_solve(matrix, rhs)

    def between(self, u, e):
        return mp.matrix([a ** (1 - e) * b**e for a, b in zip(self.y, u)])

    def euler(self, a):
        u = self.solve([(a, self.first)], self.y)
        return u, self.rates(a, u)


def mpe(p):
    return p.euler(1)[0]


def mprk22(p, alpha):
    u, r = p.euler(alpha)
    late = 1 / (2 * mp.mpf(alpha))
    return p.solve([(1 - late, p.first), (late, r)], p.between(u, 2 * late))


def first_family(alpha, beta):
    a, b = mp.mpf(alpha), mp.mpf(beta)
    a32 = b * (b - a) / (a * (2 - 3 * a))
    return (
        a,
        b - a32,
        a32,
        (3 * b - 2) / (6 * a * (b - a)),
        (2 - 3 * a) / (6 * b * (b - a)),
    )


def second_family(gamma):
    g, two_thirds = mp.mpf(gamma), mp.mpf(2) / 3
    return two_thirds, two_thirds - 1 / (4 * g), 1 / (4 * g), 0.75 - g, g


def mprk43(p, tableau):
    a21, a31, a32, b2, b3 = tableau
    u, r2 = p.euler(a21)
    den = p.between(u, 1 / (3 * a21 * (a31 + a32) * b3))
    r3 = p.rates(a31 + a32, p.solve([(a31, p.first), (a32, r2)], den))
    return p.solve([(1 - b2 - b3, p.first), (b2, r2), (b3, r3)], mprk22(p, a21))


def mprk_ord4(p, tableau):
    half = mprk22(Problem(p.flows, p.t, p.y, p.h / 2), tableau[0])
    r2 = p.rates(0.5, p.solve([(0.5, p.first)], half))
    r3 = p.rates(0.5, p.solve([(0.5, r2)], half))
    r4 = p.rates(1, p.solve([(1, r3)], mprk22(p, tableau[0])))
    weights = [mp.mpf(w) / 6 for w in (1, 2, 2, 1)]
    return p.solve(zip(weights, (p.first, r2, r3, r4)), mprk43(p, tableau))


def ssp22(p, alpha, beta):
    a, b = mp.mpf(alpha), mp.mpf(beta)
    u, r = p.euler(b)
    den = p.between(u, (1 + a * b**2 / (1 - a * b)) / b)
    terms = [(1 - 1 / (2 * b) - a * b, p.first), (1 / (2 * b), r)]
    return p.solve(terms, den, (1 - a) * p.y + a * u)


def ssp43(p):
    y, r1, e1, e2 = p.y, p.first, 0.03777285888379173, mp.mpf(1) / 3
    a21, b10 = 0.073996874459681783, 0.47620819268131703
    b20, b21 = 0.077545442722396801, 0.59197500149679749
    y2, r2 = p.euler(b10)
    rho = 0.2569046025732011 * y2 + 0.7430953974267989 * p.between(y2, 2)
    y3 = p.solve([(b20, r1), (b21, r2)], rho, 0.92600312554031827 * y + a21 * y2)
    r3 = p.rates(a21 * b10 + b20 + b21, y3)
    terms = [(0.1868649805549811, r1), (2.224876040351123, r2)]
    g = p.solve(terms, p.between(y2, 5.721964308755304), e1 * y + e2 * y2, e1 + e2)
    sigma = [a + 0.6288938077828750 * b * c / d for a, b, c, d in zip(g, y, y3, rho)]
    start = 0.70439040373427619 * y + 2.0662904223744017e-10 * y2
    weights = (0.20044747790361456, 6.8214380786704851e-10, 0.59121918658514827)
    return p.solve(zip(weights, (r1, r2, r3)), sigma, start + 0.29560959605909481 * y3)


@functools.cache
def _quadrature(order, nodes):
    if nodes == "equispaced":
        c = mp.linspace(0, 1, order)
    else:
        m = (order + 1) // 2
        legendre = mp.taylor(lambda x: mp.legendre(m, x), 0, m)
        slope = [k * a for k, a in enumerate(legendre)][:0:-1]
        roots = mp.polyroots(slope, maxsteps=200, extraprec=200) if m > 1 else []
        c = [mp.mpf(0), *sorted((1 + mp.re(x)) / 2 for x in roots), mp.mpf(1)]
    powers = mp.matrix([[x**k for x in c] for k in range(len(c))])
    moments = ([x ** (k + 1) / (k + 1) for k in range(len(c))] for x in c)
    return c, [list(mp.lu_solve(powers, rhs)) for rhs in moments]


def mpdec(p, order, nodes="gauss-lobatto"):
    c, theta = _quadrature(order, nodes)
    u = [p.y] * len(c)
    for _ in range(order):
        rates = list(map(p.rates, c, u))
        u = [p.y, *(p.solve(zip(w, rates), den) for w, den in zip(theta[1:], u[1:]))]
    return u[-1]
