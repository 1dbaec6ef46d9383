"""Random models, solved at the default settings and by SciPy's Radau.

    python -m tests.integrate.random_models --networks 100 --draws 20

A network is a random set of flows. A model is one draw of its amounts and constants.
"""

import argparse
import collections
import functools
import itertools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxpatankar as jp

from ..compiling import QUICK_FLAGS

TS = np.array([0, 1 / 64, 0.25, 0.625, 1])
RTOLS = {"float64": 1e-5, "float32": 1e-4}
RANGES = {"float64": np.inf, "float32": 1e30}
STEP, MOST_CALLS = 1e-150, 60_000
# The gradient of a solve that fails after a million steps would take many minutes.
MOST_STEPS = 100_000
LAWS = {
    "linear": lambda own, other, unit: own,
    "square": lambda own, other, unit: own * (own / unit),
    "catalysed": lambda own, other, unit: own * (other / unit),
    "autocatalytic": lambda own, other, unit: own * (other / unit),
    "saturating": lambda own, other, unit: unit * (own / (unit + own)),
    "root": lambda own, other, unit: unit * (own / unit) ** 0.5,
    "source": lambda own, other, unit: unit,
    "demand": lambda own, other, unit: unit,
    "timed": lambda own, other, unit: own,
    "threshold": lambda own, other, unit: own,
    "low": lambda own, other, unit: unit * (own / unit) ** 0.25,
    "inverse": lambda own, other, unit: unit * (own / unit + 1e-6) ** -0.5,
    "sigmoid": lambda own, other, unit: own * (0.1 + rising(2000 * (other / unit - 1))),
    "growth": lambda own, other, unit: own,  # A sink whose constant has either sign.
}
COMMON = ["linear"] * 4 + ["catalysed", "autocatalytic"] * 2 + ["square", "saturating"]
RARE = ["root", "source", "demand", "timed", "threshold"]

# These are in the networks from this seed on.
EDGY, FIRST_EDGY = ["low", "inverse", "sigmoid", "growth"], 1000
ROOTS, DEMANDS = {"root": 0.5, "low": 0.25}, ("demand", "inverse")


def rising(x):
    """A sigmoid. In JAX it is written as users do, so that its `exp` overflows."""
    if isinstance(x, jax.Array):
        return 1 / (1 + jnp.exp(-x))
    return (1 + np.tanh(x / 2)) / 2


class Flow(NamedTuple):
    law: str
    src: int | None
    dst: int | None
    other: int


class Network(NamedTuple):
    size: int
    flows: tuple[Flow, ...]
    dosed: int | None
    varies_amounts: bool
    """If not, derivatives are by the constants alone, and zeros stay zeros."""
    as_ode: bool = False
    """Whether the solve gets only its dy/dt."""


class Model(NamedTuple):
    y0: np.ndarray
    speeds: np.ndarray
    units: np.ndarray
    """For each flow, the amount that its law compares with."""
    times: np.ndarray
    """Of the timed switch, and of the dose."""
    dose: np.ndarray


def random_network(random, edgy=False):
    size = int(random.integers(3, 7))
    laws = [
        *random.choice(COMMON, size + 1),
        *(x for x in RARE if random.random() < 0.3),
    ]
    if edgy:
        laws += [x for x in EDGY if random.random() < 0.5]
        laws = [x for x in laws if x != "demand" or "inverse" not in laws]
    flows = []
    for law in map(str, laws):
        src, dst, other = map(int, random.choice(size, 3, replace=False))
        if law == "autocatalytic":
            other = dst
        elif law == "source":
            src = None
        elif law == "growth" or random.random() < 0.15:
            dst = None
        flows.append(Flow(law, src, dst, other))
        if law in COMMON and dst is not None and random.random() < 0.3:
            flows.append(Flow("linear", dst, src, other))
    dosed = int(random.integers(size)) if random.random() < 0.4 else None
    return Network(size, tuple(flows), dosed, random.random() < 0.5)


def random_model(network, random):
    """A model whose numbers are all exact in float32, and a direction to vary it in."""
    size, count = network.size, len(network.flows)
    top = random.uniform(-20, 20)
    amounts = 10 ** np.maximum(
        top - random.choice([2, 10, 40]) * random.random(size), -20
    )
    y0 = np.where(random.random(size) < 0.35, 0, amounts)
    stiff = (random.random(count) < 0.3) & [x.law in COMMON for x in network.flows]
    speeds = 10 ** np.where(
        stiff, random.uniform(2, 7, count), random.uniform(-1, 2, count)
    )
    units = np.zeros(count)
    for k, (law, src, dst, other) in enumerate(network.flows):
        own = amounts[dst if src is None else src]
        units[k] = {
            "catalysed": max(amounts[other], 1e-4 * amounts.max()),
            "autocatalytic": own,
            "threshold": amounts[other],
            "sigmoid": amounts[other],
        }.get(law, own) * 10 ** random.uniform(-1, 0.5)
        if law == "growth":
            speeds[k] = random.uniform(-3, 3)
    times = random.uniform(0.05, 0.95, 2)
    dose = amounts[network.dosed or 0] * random.choice([0, 1, 1, 1])
    model = Model(
        *(np.float32(x).astype(float) for x in (y0, speeds, units, times, dose))
    )
    sizes = model._replace(y0=amounts, dose=amounts[network.dosed or 0])
    direction = Model(*(x * random.uniform(0.2, 1, np.shape(x)) for x in sizes))
    if not network.varies_amounts:
        direction = direction._replace(y0=0 * amounts, dose=0 * dose)
    return model, Model(*(np.float32(x).astype(float) for x in direction))


def rates(network, model, y, switches, laws=LAWS):
    """Each flow's rate. `switches` gives the factor of a law that has one."""
    for k, (law, src, _, other) in enumerate(network.flows):
        rate = model.speeds[k] * laws[law](y[src or 0], y[other], model.units[k])
        yield rate * switches(k) if law in ("timed", "threshold") else rate


def solution(network, model):
    def flows(t, y, model):
        def switches(k):
            law, *_, other = network.flows[k]
            on = t > model.times[0] if law == "timed" else y[other] > model.units[k]
            return jnp.where(on, 1, 0.2)

        found = collections.defaultdict(float)
        for flow, rate in zip(network.flows, rates(network, model, y, switches)):
            found[flow.src, flow.dst] += rate
        return found

    def slope(t, y, model):
        found = collections.defaultdict(float)
        for (src, dst), rate in flows(t, y, model).items():
            found[src] -= rate
            found[dst] += rate
        return [found[k] for k in range(network.size)]

    doses = (
        [] if network.dosed is None else [(model.times[1], {network.dosed: model.dose})]
    )
    options = {"doses": doses, "max_steps": MOST_STEPS, "throw": False}
    system = jp.Flows(flows, reversible=any(x.law == "growth" for x in network.flows))
    if network.as_ode:
        stops = any(x.law in DEMANDS for x in network.flows)
        system = jp.ODE(slope, when_empty="stop" if stops else "follow")
    return jp.solve(system, model.y0, TS, model, **options)


class NoReference(Exception):
    """Radau has failed or made mass, or the solution slides along a threshold."""


def alive(network, model):
    """The species that can ever be other than zero. Pivoting would seed the others."""
    flags = model.y0 > 0
    if network.dosed is not None:
        flags[network.dosed] |= model.dose > 0
    for law, src, dst, other in network.flows * network.size:
        if dst is not None and (src is None or flags[src]):
            flags[dst] |= flags[other] or "catal" not in law
    return flags


def size(x):
    """The absolute value, for a complex step."""
    return x if x.real > 0 else -x


class Reference:
    """Radau on a model and its variational equation, afresh wherever a mode changes."""

    def __init__(self, network, model, direction):
        self.network, self.model, self.direction = network, model, direction
        self.change = np.zeros((network.size, len(network.flows)))
        for k, (_, src, dst, _) in enumerate(network.flows):
            for end, sign in ((src, -1), (dst, 1)):
                self.change[end or 0, k] += 0 if end is None else sign
        laws = [x.law for x in network.flows]
        self.demand, self.threshold = (
            next((k for k, law in enumerate(laws) if law in kinds), None)
            for kinds in (DEMANDS, ["threshold"])
        )
        self.on, self.calls = {"timed": False, "threshold": False, "dry": False}, 0
        roots = {law: functools.partial(self.root, x) for law, x in ROOTS.items()}
        self.least, self.laws = 1e-6 * float(floor(model)), LAWS | roots
        self.laws["inverse"] = lambda own, *rest: LAWS["inverse"](size(own), *rest)
        self.atol = np.full(network.size, self.least)
        for law, _, dst, _ in network.flows:
            if law == "autocatalytic":
                self.atol[dst] *= 1e-25
        self.alive = alive(network, model)
        self.moves = self.alive | network.varies_amounts
        # A root passes on a change at once in a species that stays empty.
        empty = [not self.alive[x.src] for x in network.flows if x.law in ROOTS]
        self.bend = self.least * (1e-20 if any(empty) else 1)
        # Lists are quicker than arrays, and the derivatives come by a complex step.
        self.plain = Model(*(x.tolist() for x in model))
        self.varied = Model(*(x.tolist() for x in moved(model, direction, 1j * STEP)))

    def root(self, power, own, other, unit):
        """Straight within the tolerance of zero, where Newton's method would stall."""
        return own * (unit / (size(own) + self.bend)) ** (1 - power)

    def slope(self, y, model=None, limited=True):
        network = self.network

        def switches(k):
            return 1 if self.on[network.flows[k].law] else 0.2

        found = list(
            rates(network, model or self.plain, y.tolist(), switches, self.laws)
        )
        if self.on["dry"] and limited:
            found[self.demand] = 0
            found[self.demand] = self.change[network.flows[self.demand].src] @ found
        return self.change @ found

    def both_slopes(self, t, state):
        self.calls += 1
        y, v = state.reshape(2, -1)
        if self.calls > MOST_CALLS or abs(v).max() > 1e100:
            raise NoReference
        found = self.slope(y * self.alive + 1j * STEP * v * self.moves, self.varied)
        return np.concatenate([found.real, found.imag / STEP])

    def jacobian(self, t, state):
        def at(y, model):
            columns = [self.slope(y + 1j * x, model) for x in STEP * np.eye(len(y))]
            return np.transpose(columns).imag / STEP

        y, v = state.reshape(2, -1)
        shift = 1e-6 / max(1, (abs(v) / (abs(y) + self.least)).max())
        own = at(y, self.plain)
        bend = at(y + shift * v, moved(self.model, self.direction, shift)) - own
        whole = np.block([[own, 0 * own], [bend / shift, own]])
        return whole * np.r_[self.alive, self.moves]

    def distances(self, y):
        """What rises through zero as each mode ends."""
        found = {}
        if (k := self.threshold) is not None:
            above = y[self.network.flows[k].other] - self.model.units[k]
            found["threshold"] = -above if self.on["threshold"] else above
        if self.demand is not None:
            src = self.network.flows[self.demand].src
            found["dry"] = (
                self.slope(y, None, False)[src] if self.on["dry"] else -y[src]
            )
        return found

    def settle(self, y, v):
        """Choose the modes after a jump. A dry species passes on any change at once."""
        if self.threshold is not None:
            self.on["threshold"] ^= self.distances(y)["threshold"] > 0
        if self.demand is not None:
            src = self.network.flows[self.demand].src
            self.on["dry"] = (
                y[src] <= self.least and self.slope(y, None, False)[src] < 0
            )
            v += self.on["dry"] * v[src] * self.change[:, self.demand]

    def switch(self, name, y, v):
        """Change a mode. The derivative jumps, since the time of that moves."""
        before, flows = self.slope(y), self.network.flows
        self.on[name] ^= True
        if name == "threshold":
            k, species = self.threshold, flows[self.threshold].other
            if (self.slope(y)[species] > 0) != self.on[name]:
                raise NoReference
            delay = (self.direction.units[k] - v[species]) / before[species]
            v += (before - self.slope(y)) * delay
        elif self.on[name]:
            y[flows[self.demand].src] = 0
            v += v[flows[self.demand].src] * self.change[:, self.demand]

    def advance(self, y, v, length):
        for _ in range(30):
            names = list(self.distances(y))
            events = [lambda t, x, name=name: self.distances(x)[name] for name in names]
            events = [lambda t, x, f=f: f(t, x[: len(x) // 2]) for f in events]
            for event in events:
                event.terminal, event.direction = True, 1
            found = solve_ivp(
                self.both_slopes,
                (0, length),
                np.r_[y, v],
                "Radau",
                jac=self.jacobian,
                events=events,
                rtol=1e-7,
                atol=np.r_[self.atol, np.full(len(y), self.least) + 1e-9 * y],
                first_step=1e-10 * length,
            )
            self.require_bounded(found)
            (y[:], v[:]), length = found.y[:, -1].reshape(2, -1), length - found.t[-1]
            y *= self.alive
            v *= self.moves
            if found.status <= 0:
                break
            self.switch(
                next(x for x, ts in zip(names, found.t_events) if len(ts)), y, v
            )
        if found.status:
            raise NoReference

    def require_bounded(self, found):
        """Long implicit steps damp the growth of a change in an empty species."""
        if not self.network.varies_amounts:
            return
        for k in np.flatnonzero(~self.alive):
            seed = 1j * STEP * np.eye(self.network.size)[k]
            states = found.y[: self.network.size].T * self.alive
            growth = np.array([self.slope(y + seed)[k].imag / STEP for y in states])
            if self.direction.y0[k] and (growth[1:] * np.diff(found.t)).max() > 3:
                raise NoReference

    def solve(self):
        """The outputs, and their derivatives."""
        (switch, dose), dosed = self.model.times, self.network.dosed
        y, v = self.model.y0.copy(), self.direction.y0.copy()
        outputs = [(y.copy(), v.copy())]
        for start, end in itertools.pairwise(sorted({*TS, switch, dose})):
            before, self.on["timed"] = self.slope(y), start >= switch
            if start == dose and dosed is not None:
                y[dosed] += self.model.dose
                v[dosed] += self.direction.dose
            self.settle(y, v)
            delay = self.direction.times @ (self.model.times == start)
            v += (before - self.slope(y)) * delay
            self.settle(y, v)
            self.advance(y, v, end - start)
            outputs += [(y.copy(), v.copy())] * (end in TS)
        sources = [x.law == "source" for x in self.network.flows]
        supply = (self.model.speeds * self.model.units) @ sources + self.model.dose
        pairs = zip(self.network.flows, self.model.speeds)
        growth = np.exp(sum(max(-x, 0) for flow, x in pairs if flow.law == "growth"))
        if max(y.sum() for y, _ in outputs) > 1.0001 * growth * (
            self.model.y0.sum() + supply
        ):
            raise NoReference
        return np.swapaxes(outputs, 0, 1)


def floor(model):
    """An amount that is far below those of a model."""
    given = np.r_[model.y0, model.dose]
    given = given[given > 0] if given.any() else model.units
    return min(1e-8 * given.max(), 1e-3 * given.min())


def floors(network, model, ys):
    """The floors that the manual states, and the trace that a dry species keeps."""
    dose = model.dose * (np.arange(network.size) == network.dosed)
    given = np.where(model.y0 > 0, model.y0, dose)
    given = np.where(given > 0, given, given[given > 0].min(initial=np.inf))
    found = np.minimum(1e-8 * max(ys.max(), dose.max()), 1e-3 * given) + 1e-300
    for flow, speed, unit in zip(network.flows, model.speeds, model.units):
        if flow.law in DEMANDS:
            found[flow.src] += (
                2e-9 * speed * LAWS[flow.law](0, 0, unit) / (100 * RTOLS["float64"])
            )
    return found


def moved(model, direction, shift):
    return jax.tree.map(lambda x, d: x + shift * d, model, direction)


def references(network, model, direction):
    """The outputs and their derivatives. Either is `None` if Radau cannot give it."""

    def attempt(direction):
        try:
            with np.errstate(all="ignore"):
                return Reference(network, model, direction).solve()
        except (NoReference, ValueError, OverflowError):
            return None, None

    ys, slopes = attempt(direction)
    if ys is None:
        return attempt(Model(*(0 * x for x in direction)))[0], None
    return ys, slopes


class Verdict(NamedTuple):
    outcome: str
    excess: float
    """The error over the one that is allowed."""


def verdicts(network, draws, exact, precision):
    """For each model, one on its values and one on a gradient.

    An error may be 100 `rtol` of a species' peak and floor. For the gradient, the peak
    and the floor of its derivative are added. A tenth of that peak allows for
    conditioning in the values.
    """
    weights = np.zeros((len(draws), len(TS), network.size))
    for k, ((model, _), (ys, slopes)) in enumerate(zip(draws, exact)):
        if slopes is not None:
            sizes = abs(ys).max(0) + abs(slopes).max(0) + floors(network, model, ys)
            sizes += 1e-8 * abs(slopes).max()
            signs = np.cos(np.arange(ys.size)).reshape(ys.shape)
            weights[k] = signs / np.maximum(sizes, 1e-30)

    def loss(shift, model, direction, weights):
        fixed = {} if network.varies_amounts else {"y0": model.y0, "dose": model.dose}
        sol = solution(network, moved(model, direction, shift)._replace(**fixed))
        return (weights * sol.ys).sum(), (sol.ok, sol.ys)

    stacked = jax.tree.map(lambda *xs: np.stack(xs), *draws)
    with jax.enable_x64(precision == "float64"):
        run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0, 0)))
        gradients, (oks, found) = jax.tree.map(np.asarray, run(0.0, *stacked, weights))

    def verdict(error):
        excess = error / (100 * RTOLS[precision])
        outcome = (
            "right" if excess <= 1 else "wrong" if np.isfinite(excess) else "not finite"
        )
        return Verdict(outcome, excess)

    for k, ((model, _), (ys, slopes)) in enumerate(zip(draws, exact)):
        values = gradient = Verdict("no reference" if oks[k] else "flagged", 0)
        if oks[k] and ys is not None:
            peaks = abs(ys).max(0)
            spread = (
                0
                if slopes is None
                else np.minimum(abs(slopes).max(0) / 10, 100 * peaks)
            )
            sizes = peaks + spread + floors(network, model, ys)
            values = verdict((abs(found[k] - ys) / sizes).max())
        if oks[k] and slopes is not None and abs(slopes).max() < RANGES[precision]:
            gradient = verdict(abs(gradients[k] - (weights[k] * slopes).sum()))
        yield values, gradient


def trial(seed, count, as_ode=False):
    """A network, some models with their directions, and the references for those."""
    random = np.random.default_rng(seed)
    network = random_network(random, seed >= FIRST_EDGY)._replace(as_ode=as_ode)
    draws = [random_model(network, random) for _ in range(count)]
    return network, draws, [references(network, *draw) for draw in draws]


def main():
    os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--ode", action="store_true", help="as a plain dy/dt")
    options, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    for seed in range(options.first, options.first + options.networks):
        case = trial(seed, options.draws, options.ode)
        for precision in RTOLS:
            for k, pair in enumerate(verdicts(*case, precision)):
                for what, (outcome, excess) in zip(("values", "gradient"), pair):
                    counts[precision, what][outcome] += 1
                    if outcome in ("wrong", "not finite"):
                        print(
                            f"{seed=} draw={k} {precision} {what}: {excess:.3g}",
                            flush=True,
                        )
        jax.clear_caches()
    for (precision, what), count in counts.items():
        print(precision, what, dict(count))


if __name__ == "__main__":
    main()
