"""Random networks with rate laws, which know their own dy/dt and write their own files.

Their numbers are small and whole, and their parts repeat, so that unlike things look
alike wherever formulas are merged or numbered.
"""

import contextlib
import functools
import random
from fractions import Fraction
from typing import NamedTuple

from .naive import SMOOTH, Dual, combined, evaluated, infix, mathml, power, times

FORMATS = ("txt", "xml", "kpp")
VOLUME = 2
# Species and reactions, on both sides of the sizes at which the package changes method.
SIZES = [(40, 20), (41, 20), (6, 40), (6, 41), (19, 20), (64, 64), (65, 65), (8, 119)]
SIZES += [(121, 130), (30, 330), (20, 700), (499, 520), (501, 520)]
_UNARY = [*SMOOTH, "neg", "abs", "floor"]
_BINARY = [*"++--***//^", "min", "max", "mod", "rem"]
_NUMBERS = [0, 1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 7, -1, -2, 1.0, 2.0, 3.0, 0.5, 1.5]


class Reaction(NamedTuple):
    left: dict
    right: dict
    law: object
    mass_action: bool


class Network:
    """Its `names` are the values at one time and state, where every law is smooth."""

    def __init__(self, seed, size=None):
        self.random = rng = random.Random(seed)
        self.format = FORMATS[seed % 3]
        self.fortran = self.format == "kpp"
        species, reactions = size or (rng.randint(1, 5), rng.randint(1, 8))
        self.amounts = {f"S{k}": rng.uniform(0.6, 1.6) for k in range(species)}
        self.constants = {f"k{k}": float(rng.randint(1, 4)) for k in range(3)}
        self.fixed, self.t = {"F": float(rng.randint(1, 3))}, rng.uniform(0.5, 3)
        scale = VOLUME if self.format == "xml" else 1
        self.names = {
            k: Dual(x / scale, {k: 1 / scale}) for k, x in self.amounts.items()
        }
        self.names |= {k: Dual(x, {}) for k, x in (self.constants | self.fixed).items()}
        self.names["t"] = Dual(self.t, {"t": 1})
        self._parts, self.rules = [], {}
        crowded = bool(size) and species < 100 and rng.random() < 0.3
        for name in ["r0", "r1"] + ["mean"] * crowded:
            mean = "/", joined("+", self.amounts), species  # It joins every pair.
            rule = mean if name == "mean" else self._formula(2, list(self.names))
            self.rules[name] = rule
            value, slopes = self._value(rule)
            self.names[name] = Dual(float(value), slopes)
        plain = self.format != "xml" and rng.random() < 0.25
        # In some networks, most laws differ only in a first species or whole number.
        shared = rng.choice("***+/"), rng.choice(list(self.amounts))
        self._shared = shared if rng.random() < 0.3 else None
        # Many laws of a few shapes are worked out as arrays.
        self._shapes = [self._law() for _ in range(2 * (reactions > 100))]
        self.reactions = [self._reaction(k, plain) for k in range(reactions)]

    def _value(self, x):
        return evaluated(x, self.names, self.fortran)

    def _smooth(self, draw, wanted=lambda value: True):
        while True:
            with contextlib.suppress(ArithmeticError, ValueError):
                if wanted(self._value(x := draw()).value):
                    return x

    def _formula(self, depth, names):
        rng = self.random

        def inner():
            return self._formula(depth - 1, names)

        def draw():
            kind = rng.random()
            if kind < 0.2:
                return rng.choice(_UNARY), inner()
            if kind < 0.32 and not self.fortran:
                test = rng.choice(["<", ">=", "=="]), inner(), inner()
                return test if kind < 0.23 else ("piecewise", inner(), test, inner())
            if kind < 0.36:
                return "^", inner(), rng.choice([-65, -64, -3, 0.5, 0, 1, 63, 64, 65])
            return rng.choice(_BINARY), inner(), inner()

        if depth == 0 or rng.random() < 0.15:
            return rng.choice(names if rng.random() < 0.6 else _NUMBERS)
        known = [x for x, own in self._parts[-20:] if own <= set(names)]
        if known and rng.random() < 0.25:
            return rng.choice(known)
        self._parts.append((found := self._smooth(draw), set(names)))
        return found

    def _law(self):
        rng = self.random
        if rng.random() < 0.05:  # Multiplied out, this has 64 or 128 terms.
            some = rng.choices(list(self.amounts), k=rng.randint(6, 7))
            return joined("*", [(rng.choice("+-"), x, 2) for x in some])
        some = rng.sample(list(self.amounts), min(3, len(self.amounts)))
        if self._shared and rng.random() < 0.8:
            others = [*some, *some, *range(2, 5)]
            operator, last = self._shared
            return self._smooth(lambda: (operator, rng.choice(others), last))
        return self._formula(3, [*some, *some, *self.constants, "F", "t", *self.rules])

    def _like(self, x):
        """A formula of the same shape, with other species and whole numbers."""
        if isinstance(x, tuple):
            kept = x[2:] if x[0] == "^" else ()
            return x[0], *map(self._like, x[1 : len(x) - len(kept)]), *kept
        if x in self.amounts:
            return self.random.choice(list(self.amounts))
        return self.random.choice([x, x, 2, 3]) if isinstance(x, int) else x

    def _reaction(self, k, plain):
        rng, species = self.random, list(self.amounts)

        def side(counts):
            some = rng.sample([*species, "F"], rng.choice([0, 1, 1, 2]))
            return {name: Fraction(rng.choice(counts)) for name in some}

        left = side([1, 1, 1, 1, 2, 2, 3, 4, 5] + ["1.5"] * (not self.fortran))
        right = {species[k % len(species)]: Fraction(1)} | side([1, 1, 2, 3, "0.5"])
        mass_action = (
            self.fortran or plain or (self.format == "txt" and rng.random() < 0.3)
        )
        if plain or (mass_action and not self.fortran):
            names = [*self.constants, *["t"] * (not plain)]
            law = self._smooth(lambda: self._formula(1, names), lambda value: value > 0)
            law = ("*", 2, law) if "t" in str(law) else law  # A bare `t` is a constant.
            return Reaction(left, right, law, True)
        law = (
            self._smooth(lambda: self._like(rng.choice(self._shapes)))
            if self._shapes
            else self._law()
        )
        factors = (
            [*left]
            if not mass_action and rng.random() < (0.1 if self._shared else 0.6)
            else []
        )
        longer = joined("*", [law, *factors, *["mean"] * ("mean" in self.rules)])
        law = self._smooth(lambda: longer if rng.random() < 0.99 else law)
        return Reaction(left, right, law, mass_action)

    def slopes(self):
        """dy/dt by species, and the size of the terms that each is the sum of."""
        terms = {name: [] for name in self.amounts}
        for left, right, law, mass_action in self.reactions:
            rate = self._value(law)
            for name, order in left.items() if mass_action else ():
                rate = times(rate, power(self.names[name], Dual(float(order), {})))
            for name in terms.keys() & {*left, *right}:
                terms[name].append(
                    (float(right.get(name, 0) - left.get(name, 0)), rate)
                )
        return (
            {
                k: combined(sum(n * x.value for n, x in own), *own)
                for k, own in terms.items()
            },
            {
                k: 1
                + sum(abs(x.value) + sum(map(abs, x.slopes.values())) for _, x in own)
                for k, own in terms.items()
            },
        )

    def text(self, constants):
        """The model's file, with these values of its constants."""
        return getattr(self, f"_{self.format}")(constants, self.rules)

    def _txt(self, constants, rules):
        def terms(side):
            return " + ".join(f"{float(n):g} {x}" for x, n in side.items() if x != "F")

        lines = []
        for left, right, law, mass_action in self.reactions:
            if mass_action and "F" in left:
                law = "*", law, ("^", "F", float(left["F"]))
            mark = ":" if mass_action else ";"
            lines.append(
                f"{terms(left)} -> {terms(right)} {mark} {infix(law, {}, False)}"
            )
        lines += [f"{name} = {infix(x, {}, False)}" for name, x in rules.items()]
        lines += [f"{name} = {x}" for name, x in (constants | self.fixed).items()]
        lines += [f"{name}(0) = {x}" for name, x in self.amounts.items()]
        return "\n".join(
            [*lines, f"every = {' + '.join([*constants, *self.fixed, *rules])}"]
        )

    def _kpp(self, constants, rules):
        spellings = {x: f"C(ind_{x})" for x in self.amounts | self.fixed} | {
            "t": "TIME"
        }

        def terms(side, dummy):
            return " + ".join(f"{float(n):g} {x}" for x, n in side.items()) or dummy

        def code(values):
            return [f"{k} = {infix(x, spellings, True)}" for k, x in values.items()]

        return "\n".join(
            [
                "#LANGUAGE Fortran90\n#DEFFIX F = IGNORE;\n#DEFVAR",
                *(f"{name} = IGNORE;" for name in self.amounts),
                "#EQUATIONS",
                *(
                    f"{terms(a, 'hv')} = {terms(b, 'PROD')} : "
                    f"{infix(x, spellings, True)};"
                    for a, b, x, _ in self.reactions
                ),
                "#INITVALUES",
                *(f"{name} = {x};" for name, x in (self.amounts | self.fixed).items()),
                *("#INLINE F90_INIT", *code(constants), "#ENDINLINE"),
                *("#INLINE F90_RCONST", *code(rules), "#ENDINLINE"),
            ]
        )

    def _xml(self, constants, rules):
        def element(tag, *inner, **attributes):
            pairs = "".join(
                f' {k}="{x}"'.replace("True", "true").replace("False", "false")
                for k, x in attributes.items()
            )
            return f"<{tag}{pairs}>{''.join(inner)}</{tag}>\n"

        def math(text):
            return element("math", text, xmlns="http://www.w3.org/1998/Math/MathML")

        def listed(name, items):
            return element(f"listOf{name}", *items) if items else ""

        def references(side):
            return [
                element(
                    "speciesReference", species=x, stoichiometry=float(n), constant=True
                )
                for x, n in side.items()
            ]

        amounts = self.amounts | {name: VOLUME * x for name, x in self.fixed.items()}
        modulo = mathml(("-", "a", ("*", "b", ("floor", ("/", "a", "b")))))
        modulo = element("lambda", *(element("bvar", mathml(x)) for x in "ab"), modulo)
        lists = {
            "FunctionDefinitions": [
                element("functionDefinition", math(modulo), id="modulo")
            ],
            "Compartments": [
                element("compartment", id="c", size=VOLUME, constant=True)
            ],
            "Species": [
                element(
                    "species",
                    id=name,
                    compartment="c",
                    initialAmount=x,
                    constant=False,
                    hasOnlySubstanceUnits=False,
                    boundaryCondition=name in self.fixed,
                )
                for name, x in amounts.items()
            ],
            "Parameters": [
                *(
                    element("parameter", id=k, value=x, constant=True)
                    for k, x in constants.items()
                ),
                *(element("parameter", id=name, constant=False) for name in rules),
            ],
            "Rules": [
                element("assignmentRule", math(mathml(x)), variable=name)
                for name, x in rules.items()
            ],
            "Reactions": [
                element(
                    "reaction",
                    listed("Reactants", references(left)),
                    listed("Products", references(right)),
                    element("kineticLaw", math(mathml(law))),
                    id=f"J{k}",
                    reversible=True,
                )
                for k, (left, right, law, _) in enumerate(self.reactions)
            ],
        }
        model = element("model", *(listed(*x) for x in lists.items()))
        address = "http://www.sbml.org/sbml/level3/version2/core"
        return element("sbml", model, xmlns=address, level=3, version=2)


def joined(operator, operands):
    return functools.reduce(lambda a, b: (operator, a, b), operands)
