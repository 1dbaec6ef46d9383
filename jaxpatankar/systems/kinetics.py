"""A mechanism's formulas, joined to a user's state and constants."""

import contextlib
import functools
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import WhenEmpty
from ..linear.matrices import from_entries
from ..linear.stoichiometry import Stoichiometry
from ..mechanisms import pools
from ..mechanisms.formulas.formula import Formula, names_in
from ..mechanisms.guarding import Flow, Guarding, find_guarding
from ..mechanisms.mechanism import Amounts, Mechanism, Reaction
from ..mechanisms.spelling import did_you_mean
from ..model.description import Description, RateLaws
from ..model.formulas import Evaluation, Unknown
from ..model.mass_action import Constant, Factors, MassAction
from ..model.packing import Packing
from ..model.signs import both_ways
from ..model.traced import Traced

# A whole order up to this is a product, whose derivatives at zero need no care.
_MOST_REPEATED_FACTORS = 4

Values = Mapping[str, Constant]


class Kinetics:
    """What follows from a mechanism, worked out when it is first needed."""

    def __init__(
        self, mechanism: Mechanism, conserve: Amounts, when_empty: WhenEmpty
    ) -> None:
        self.mechanism, self._conserve = mechanism, conserve
        self._stops = when_empty == "stop"
        own, zeros = mechanism, dict.fromkeys(mechanism.species, 0.0)
        self._first = zeros | own.amounts | own.constants | own.formulas | own.initial

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except Unknown as error:
            (name,) = error.args
            for x in self.mechanism.reactions:
                if x.constant == name:
                    raise ValueError(
                        f"The rate constant {name!r} on line {x.line} has no value. "
                        f"Give it in `args`, or add the line `{name} = ...`."
                    ) from None
            near = did_you_mean(
                name, [*self.mechanism.species, *self.mechanism.constants]
            )
            raise ValueError(
                f"A formula uses {name!r}, which has no value.{near} Give it in `args`."
            ) from None

    def _starting(self, names: Sequence[str], given: Values) -> Evaluation:
        # A concentration follows an amount that is given, and not the other way round.
        formulas = self.mechanism.formulas
        follow = {
            key: formulas[key] for name in given if (key := f"[{name}]") in formulas
        }
        return Evaluation(names, ChainMap(follow, self._first), given, time=0.0)

    def at_start(
        self, names: Sequence[str], given: Values, dtype: np.dtype
    ) -> dict[str, Constant]:
        """The first values of some names, given those of others."""
        with self._explaining():
            return dict(zip(names, self._starting(names, given).each(dtype)))

    @functools.cached_property
    def defaults(self) -> dict[str, float]:
        """The first value of each species and constant, unless it needs `args`."""
        own = self.mechanism
        found = dict.fromkeys(own.species, 0.0) | own.amounts | own.constants
        for name in (x for x in own.initial if x not in own.formulas):
            found.pop(name, None)
            with contextlib.suppress(Unknown):
                (value,) = self._starting([name], {}).each(np.dtype(float))
                found[name] = float(value)
        return found

    @functools.cached_property
    def _default_values(self) -> np.ndarray:
        return np.array(list(self.defaults.values()))

    @functools.cached_property
    def _users(self) -> dict[str, list[str]]:
        """For each name, those whose first value has it in its formula."""
        users = defaultdict(list)
        for name, formula in self._first.items():
            for used in names_in(formula):
                users[used].append(name)
        for name in self.mechanism.species:
            users[name].append(f"[{name}]")
        return users

    def _followers(self, given: Collection[str]) -> set[str]:
        """The other names whose first values depend on these."""
        found, pending = set(), list(given)
        while pending:
            for name in self._users.get(pending.pop(), ()):
                if name not in found and name not in given:
                    found.add(name)
                    pending.append(name)
        return found

    @functools.cached_property
    def follows_amounts(self) -> bool:
        """Whether some constant is worked out from the initial amounts."""
        own = self.mechanism
        return not self._followers(set(own.species)).isdisjoint(own.derived)

    def first_values(self, given: Values) -> np.ndarray:
        """The values of `defaults`, with some numbers changed and all that follows."""
        if not given:
            return self._default_values
        followers = self._followers(given) if self.mechanism.initial else ()
        names = [name for name in followers if name in self.defaults]
        values = {**self.defaults, **given}
        values |= self.at_start(names, given, np.dtype(float)) if names else {}
        return np.array([values[name] for name in self.defaults])

    def derived(self, given: Values, dtype: np.dtype) -> dict[str, Constant]:
        """The constants that are worked out at the start, apart from those `given`."""
        return self.at_start(
            [x for x in self.mechanism.derived if x not in given], given, dtype
        )

    def evaluation(
        self,
        formulas: Sequence[Formula],
        args: Values,
        species: Sequence[str],
        dtype: np.dtype,
    ) -> Evaluation:
        """Some formulas as functions of the time and of these species."""
        own = self.mechanism
        given = {**self.derived(args, dtype), **args}
        with self._explaining():
            return Evaluation(formulas, own.constants | own.formulas, given, species)

    @functools.cached_property
    def guarding(self) -> Guarding:
        """The flows, and the species that may be negative."""
        if not self.mechanism.is_mass_action:
            return find_guarding(self.mechanism, self.defaults, self._stops)
        reactions = (x for x in self.mechanism.reactions if x.change)
        return Guarding([Flow(x.constant, x.change, False) for x in reactions], ())

    @functools.cached_property
    def pools(self) -> pools.Pools:
        """Those of the guarded species."""
        species, unguarded = self.mechanism.species, self.guarding.unguarded
        free = {k for k, name in enumerate(species) if name in unguarded}
        changes = [flow.change for flow in self.guarding.flows]
        return pools.find_pools(changes, len(species), self._conserve, free)

    @functools.cached_property
    def _mass_action(self) -> dict[int, Reaction] | None:
        """The reaction of each flow, if no constant depends on more than the time.

        Those whose constants do not change come first.
        """
        own, flows = self.mechanism, self.guarding.flows
        reactions = [x for x in own.reactions if x.change]

        def is_plain(x: Reaction, flow: Flow) -> bool:
            of_state = any(map(own.varying.get, names_in(x.constant)))
            is_whole = not (flow.both_ways or flow.demands) and flow.change == x.change
            return x.mass_action and is_whole and not of_state

        if not own.is_mass_action and not (
            0 < len(flows) == len(reactions) and all(map(is_plain, reactions, flows))
        ):
            return None
        numbered = enumerate(reactions)
        return dict(sorted(numbered, key=lambda pair: own.varies(pair[1].constant)))

    def order(self, packing: Packing) -> list[str]:
        """The species, as a state has them."""
        return list(map(str, packing.names or self.mechanism.species))

    def describe(self, packing: Packing, args: Values) -> Description:
        """For states of this packing, whose `signed` are the unguarded."""
        own, flows = self.mechanism, self.guarding.flows
        order = self.order(packing)
        index = {name: k for k, name in enumerate(order)}
        position = [index[name] for name in own.species]
        weights, homes = (
            np.array(x)[np.argsort(position)]
            for x in (self.pools.weights(), self.pools.numbers())
        )
        if reactions := self._mass_action:
            flows = [flows[k] for k in reactions]
        flows = sorted(flows, key=lambda flow: flow.both_ways)
        one_way = sum(not flow.both_ways for flow in flows)
        changes = [flow.change for flow in flows]
        changes += [{i: -count for i, count in x.items()} for x in changes[one_way:]]
        entries = [
            (k, position[i], float(count))
            for k, x in enumerate(changes)
            for i, count in x.items()
        ]
        shape = len(changes), len(order)
        change = from_entries(shape, *np.reshape(entries, (-1, 3)).T)
        stoichiometry = Stoichiometry.of_changes(
            change, weights, homes, np.dtype(float)
        )

        def evaluation(formulas: Sequence[Formula]) -> Evaluation:
            return self.evaluation(formulas, args, order, packing.dtype)

        def traced(formulas: Sequence[Formula], one_way: int) -> Traced:
            stacked = evaluation(formulas).stacked

            def evaluate(t: Array, y: Array) -> list[Array]:
                found = stacked(t, y)
                if one_way == len(formulas):
                    return [found]
                return [jnp.concatenate([found[:one_way], *both_ways(found[one_way:])])]

            return Traced.of(evaluate, packing.unnamed())

        if reactions is None:
            rates = traced([x.rate for x in flows], one_way)
        else:
            ks = [x.constant for x in reactions.values()]
            count = sum(not own.varies(k) for k in ks)
            rates = MassAction(
                evaluation(ks[:count]).each(packing.dtype),
                [_factors(x, position) for x in reactions.values()],
                traced(ks[count:], len(ks) - count) if ks[count:] else None,
            )
        laws = None
        if not own.is_mass_action:
            demands = [(k, position[i]) for k, x in enumerate(flows) for i in x.demands]
            back = enumerate(flows[one_way:], len(flows))
            demands += [(k, position[i]) for k, x in back for i in x.reverse_demands]
            laws = RateLaws(demands, [k for k, x in enumerate(flows) if x.reversible])
        return Description(
            packing, rates, stoichiometry, weights, local=True, laws=laws
        )


def _factors(reaction: Reaction, position: Sequence[int]) -> Factors:
    def powers(order: Fraction) -> list[float]:
        repeats = order.denominator == 1 and order <= _MOST_REPEATED_FACTORS
        return [1.0] * int(order) if repeats else [float(order)]

    orders = reaction.reactants.items()
    return [(position[i], power) for i, order in orders for power in powers(order)]
