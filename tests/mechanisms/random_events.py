"""Random SBML models with events, against a simulation in exact fractions.

    python -m tests.mechanisms.random_events --models 100 --draws 20

A level S moves at a speed that events set, so each comparison changes at a rational
time. Times are whole quarters, and so often coincide with each other and with outputs.
Levels are random, and never do. Windows are as narrow as 1e-7. Each event counts its
firings, and adds to a species X that decays, which tells when it fired.
"""

import argparse
import collections
import math
import operator
import os
import tempfile
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import antimony
import jax
import numpy as np

import jaxpatankar as jp

from ..compiling import QUICK_FLAGS

TS, DECAY, MOST_FIRINGS = np.arange(0, 8.5, 0.5), 0.1, 100
RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class Line(NamedTuple):
    """A value, its slope from now on, and for how long it keeps to that."""

    value: Fraction
    slope: Fraction = Fraction(0)
    lasts: Fraction | float = math.inf

    def until_zero(self):
        ahead = self.value * self.slope < 0
        return min(self.lasts, -self.value / self.slope if ahead else math.inf)


class Term(NamedTuple):
    """A formula in Antimony, and its line given the values and `"just after"`."""

    text: str
    line: Callable[[dict], Line]


def name(text):
    def line(now):
        return Line(now[text], {"time": 1, "S": now["speed"]}.get(text, 0))

    return Term(text, line)


def number(value):
    return Term(f"({value})", lambda now: Line(Fraction(value)))


def combined(text, fn, *terms):
    def line(now):
        lines = [x.line(now) for x in terms]
        own = fn(now, *lines)
        return own._replace(lasts=min(x.lasts for x in (own, *lines)))

    return Term(text.format(*(x.text for x in terms)), line)


def plus(a, b, factor=1):
    def line(now, a, b):
        return Line(a.value + factor * b.value, a.slope + factor * b.slope)

    return combined(f"({{}} + ({factor}) * {{}})", line, a, b)


def absolute(a):
    def line(now, a):
        sign = 1 if (a.value, a.slope) > (0, 0) else -1
        return Line(sign * a.value, sign * a.slope, a.until_zero())

    return combined("abs({})", line, a)


def phase(text, period):
    def line(now, period):
        rest = now["time"] % period.value
        return Line(rest, 1, period.value - rest)

    return combined(text, line, period)


def compared(a, relation, b):
    def line(now, gap):
        sides = (gap.value, gap.slope * now["just after"]), (0, 0)
        return Line(RELATIONS[relation](*sides), 0, gap.until_zero())

    term = combined("", line, plus(a, b, -1))
    return term._replace(text=f"({a.text} {relation} {b.text})")


def logic(kind, *terms):
    text, truth = {
        "and": ("({} && {})", operator.and_),
        "or": ("({} || {})", operator.or_),
        "xor": ("xor({}, {})", operator.xor),
        "not": ("(!{})", operator.not_),
    }[kind]
    return combined(text, lambda now, *x: Line(truth(*(x.value for x in x))), *terms)


def piecewise(a, condition, b):
    def line(now, a, condition, b):
        return a if condition.value else b

    return combined("piecewise({}, {}, {})", line, a, condition, b)


class Event(NamedTuple):
    condition: Term
    values: dict[str, Term]
    at_start: bool
    persists: bool
    keeps_values: bool


class Model:
    """Events and rules, with constants whose values are drawn later."""

    def __init__(self, random):
        self.random, self.kinds, self.rules = random, {}, []
        self.times = [self.constant("time") for _ in range(2)]
        self.events = [self.event(k) for k in range(random.integers(1, 4))]
        self.first = {"S": 0, "speed": 1, "mode": 0, "T": 2, "X": 0}
        self.first |= {f"n{k}": 0 for k in range(len(self.events))}

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def constant(self, kind):
        self.kinds[text := f"p{len(self.kinds)}"] = kind
        return name(text)

    def draw(self):
        random = self.random
        values = {
            "time": lambda: random.integers(-1, 14) / self.pick(2, 4),
            "period": lambda: random.integers(3, 12) / 4,
            "width": lambda: 10 ** random.uniform(-7, 0),
            "level": lambda: random.uniform(-1, 4),
            "mode": lambda: random.integers(2),
        }
        return {text: float(values[kind]()) for text, kind in self.kinds.items()}

    def rule(self, term):
        self.rules.append(f"r{len(self.rules)} := {term.text}")
        return term._replace(text=f"r{len(self.rules) - 1}")

    def clock(self):
        """Something that follows the time, and a value that it may reach."""
        moment = self.pick(*self.times, name("T"))
        kind = self.pick("time", "time", "time", "since", "phase")
        if kind == "since":
            return self.rule(plus(moment, name("time"), -1)), number(0)
        if kind == "phase":
            text = self.pick("rem(time, {0})", "(time - {0} * floor(time / {0}))")
            return phase(text, self.constant("period")), number(self.pick(0, 0.5))
        return name("time"), moment

    def atom(self):
        kind = self.pick("clock", "instant", "level", "window", "window", "abs", "mode")
        if kind == "mode":
            mode = self.pick(name("mode"), self.constant("mode"))
            return compared(mode, self.pick("==", "!="), number(1))
        if kind == "level" or (kind in ("window", "abs") and self.pick(0, 1)):
            x, mark = name("S"), self.constant("level")
        else:
            x, mark = self.clock()
        if kind == "abs":
            gap = absolute(plus(x, mark, -1))
            return compared(gap, self.pick("<", "<=", ">"), self.constant("width"))
        if kind == "window":
            end = plus(mark, self.constant("width"))
            opens = compared(x, self.pick(">", ">="), mark)
            return logic("and", opens, compared(x, self.pick("<", "<="), end))
        relations = list(RELATIONS)[: 4 if kind == "level" else 6]
        a, b = self.pick((x, mark), (mark, x))
        return compared(a, "==" if kind == "instant" else self.pick(*relations), b)

    def condition(self, depth):
        kind = self.pick("atom", "and", "or", "xor", "not", "rule") if depth else "atom"
        if kind == "atom":
            return self.atom()
        inner = self.condition(depth - 1)
        if kind == "rule":
            pulse = self.rule(piecewise(number(3), inner, number(1)))
            return compared(plus(pulse, pulse), self.pick(">", "<"), number(4))
        others = [] if kind == "not" else [self.condition(depth - 1)]
        return logic(kind, inner, *others)

    def event(self, k):
        relation, moment = self.pick(*RELATIONS), self.pick(*self.times)
        in_time = compared(name("time"), relation, moment)
        actions = (
            {},
            {"mode": piecewise(number(1), in_time, number(0))},
            {"mode": plus(number(1), name("mode"), -1)},
            {"T": plus(name("T"), self.constant("period"))},
            {"T": self.pick(*self.times)},
            {"S": self.constant("level")},
            {"speed": plus(self.constant("level"), name("mode"), -1)},
        )
        values = {x: plus(name(x), number(1)) for x in (f"n{k}", "X")}
        manners = (self.random.random() < x for x in (0.3, 0.7, 0.5))
        return Event(
            self.condition(self.pick(0, 1, 2, 2)),
            values | self.pick(*actions),
            *manners,
        )

    def text(self):
        lines = ["species X; X -> ; 0.1 * X; S' = speed", *self.rules]
        # The file's own constants say which values may be negative.
        first = self.first | dict.fromkeys(self.kinds, -1)
        lines += [f"{text} = {x}" for text, x in first.items()]
        for condition, values, at_start, persists, keeps in self.events:
            flags = f"t0={not at_start}, persistent={persists}, fromTrigger={keeps}"
            flags = flags.replace("True", "true").replace("False", "false")
            settings = ", ".join(f"{text} = {x.text}" for text, x in values.items())
            lines.append(f"at {condition.text}, {flags}: {settings}")
        return "\n".join(lines)


def simulated(model, constants):
    """The values at `TS`; `None` if events never end or a waiting one is triggered."""
    now = {k: Fraction(x) for k, x in (model.first | constants | {"time": 0}).items()}
    held, rows, firings = [not x.at_start for x in model.events], [], 0

    def values(event):
        return {text: x.line(now).value for text, x in event.values.items()}

    while True:
        for now["just after"] in (False, True):
            waiting = {}
            while True:
                for k, event in enumerate(model.events):
                    holds = event.condition.line(now).value
                    if holds and not held[k]:
                        if k in waiting:
                            return None
                        waiting[k] = values(event)
                    held[k] = holds
                if not waiting:
                    break
                if (firings := firings + 1) > MOST_FIRINGS:
                    return None
                event, kept = model.events[k := min(waiting)], waiting.pop(k)
                if event.persists or held[k]:
                    now |= kept if event.keeps_values else values(event)
            if not now["just after"] and now["time"] == TS[len(rows)]:
                rows.append([float(now[text]) for text in model.first])
                if len(rows) == len(TS):
                    return np.array(rows).T
        lasts = (x.condition.line(now).lasts for x in model.events)
        step = min(Fraction(TS[len(rows)]) - now["time"], *lasts)
        now["time"] += step
        now["S"] += step * now["speed"]
        now["X"] = Fraction(float(now["X"]) * math.exp(-DECAY * step))


def trial(seed, count):
    """The text of a model, and each draw of its constants with the verdict on that."""
    model = Model(np.random.default_rng(seed))
    text, draws = model.text(), [model.draw() for _ in range(count)]
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.xml")
        path.write_text(antimony.getSBMLString(antimony.getMainModuleName()))
        system = jp.Reactions.from_file(path)
    args = {name: np.array([x[name] for x in draws]) for name in model.kinds}
    sols = jp.solve_batch(system, None, TS, args, in_axes=(None, 0), rtol=1e-8)
    found = np.stack(list(system.observe(sols, list(model.first), args).values()), 1)

    def verdict(k):
        if (right := simulated(model, draws[k])) is None:
            return "no reference"
        if not sols.ok[k]:
            return str(sols.status.name[k])
        if not np.allclose(found[k], right, 1e-6, 1e-6):
            return "wrong"
        return "right" if right[-len(model.events) :].any() else "right, with no event"

    return text, [(x, verdict(k)) for k, x in enumerate(draws)]


def main():
    os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), collections.Counter()
    for seed in range(options.first, options.first + options.models):
        for k, (_, verdict) in enumerate(trial(seed, options.draws)[1]):
            counts[verdict] += 1
            if not verdict.startswith(("right", "no reference")):
                print(f"{seed=} draw={k}: {verdict}", flush=True)
        jax.clear_caches()
    print(dict(counts))


if __name__ == "__main__":
    main()
