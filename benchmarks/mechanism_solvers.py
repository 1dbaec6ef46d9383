"""Each solver of large mechanisms behind one interface.

`solver.prepare(constants, rtol)` takes a row of rate constants for each member. It
returns a call that gives their states after a day, as (members, species).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import musica
import musica.mechanism_configuration as micm
import numpy as np
import roadrunner
from networks import DAY
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxpatankar as jp

Call = Callable[[], np.ndarray | jax.Array]

# Molecules in a cubic centimetre, below which a species does not count.
FLOOR = 1000.0


class Solver:
    most_members = 256
    """A solver that takes one member after the other needs only a few to be timed."""

    def __init__(self, system: jp.Reactions) -> None:
        self.system, self.name = system, type(self).__name__
        self.y0 = np.array(list(system.y0.values()))
        self.reactions = system._analysis.mechanism.reactions
        self.factors = [
            [i for i, order in x.reactants.items() for _ in range(int(order))]
            for x in self.reactions
        ]

    def prepare(self, constants: np.ndarray, rtol: float) -> Call:
        raise NotImplementedError


class Ours(Solver):
    def __init__(self, system: jp.Reactions) -> None:
        super().__init__(system)
        self.name, self._solve = "jaxpatankar", jax.jit(self.ends)

    def place(self, constants: np.ndarray) -> dict[str, jax.Array]:
        return {x.constant: jnp.asarray(k) for x, k in zip(self.reactions, constants.T)}

    def ends(self, args: dict[str, jax.Array], rtol: float) -> jax.Array:
        options = {"in_axes": (None, 0), "rtol": rtol, "atol": FLOOR * rtol}
        return jp.solve_batch(self.system, self.y0, [0, DAY], args, **options).ys[:, -1]

    def prepare(self, constants: np.ndarray, rtol: float) -> Call:
        return functools.partial(self._solve, self.place(constants), rtol)


class Scipy(Solver):
    most_members = 2

    def __init__(self, system: jp.Reactions, method: str = "BDF") -> None:
        super().__init__(system)
        self.name, self.method, size = f"SciPy {method}", method, len(self.y0)
        change = np.zeros((size, len(self.reactions)))
        self.lookup = np.full((max(map(len, self.factors)), len(self.reactions)), size)
        for j, (reaction, own) in enumerate(zip(self.reactions, self.factors)):
            change[list(reaction.change), j] = list(
                map(float, reaction.change.values())
            )
            self.lookup[: len(own), j] = own
        self.change = sparse.csr_array(change)
        self.pattern = abs(change) @ np.eye(size + 1)[self.lookup].sum(0)[:, :size]

    def prepare(self, constants: np.ndarray, rtol: float) -> Call:
        def member(k: np.ndarray) -> np.ndarray:
            return solve_ivp(
                lambda t, y: self.change @ (k * np.append(y, 1)[self.lookup].prod(0)),
                (0, DAY),
                self.y0,
                self.method,
                rtol=rtol,
                atol=FLOOR * rtol,
                jac_sparsity=self.pattern,
            ).y[:, -1]

        return lambda: np.array(list(map(member, constants)))


class Roadrunner(Solver):
    most_members = 16

    def __init__(self, system: jp.Reactions) -> None:
        super().__init__(system)
        self.name = "roadrunner CVODE"
        self.model = model = roadrunner.RoadRunner()
        model.addCompartment("box", 1.0, False)
        for i, amount in enumerate(self.y0):
            model.addSpecies(f"y{i}", "box", initAmount=amount, forceRegenerate=False)
        for j, (reaction, own) in enumerate(zip(self.reactions, self.factors)):
            model.addParameter(f"k{j}", 1.0, False)
            sides = (
                [f"{float(count)}y{i}" for i, count in side.items()]
                for side in (reaction.reactants, reaction.products)
            )
            law = " * ".join([f"k{j}", *(f"y{i}" for i in own)])
            model.addReaction(f"r{j}", *sides, law, False)
        model.regenerateModel()

    def prepare(self, constants: np.ndarray, rtol: float) -> Call:
        runner = self.model

        def member(k: np.ndarray) -> np.ndarray:
            runner.model.setGlobalParameterValues(k)
            runner.model.setFloatingSpeciesAmounts(self.y0)
            runner.integrator.relative_tolerance = rtol
            for i in range(len(self.y0)) if self._rtol != rtol else ():
                runner.integrator.setIndividualTolerance(f"y{i}", FLOOR * rtol)
            self._rtol = rtol
            try:
                runner.simulate(0, DAY, 2)
            except RuntimeError:
                return np.full(len(self.y0), np.nan)
            return runner.model.getFloatingSpeciesAmounts()

        self._rtol = None
        return lambda: np.array(list(map(member, constants)))


class Micm(Solver):
    def __init__(self, system: jp.Reactions, kind: str) -> None:
        super().__init__(system)
        self.name = f"MICM {kind}"
        species = [micm.Species(name=f"y{i}") for i in range(len(self.y0))]
        gas = micm.Phase(name="gas", species=species)
        reactions = [
            micm.UserDefined(
                name=f"k{j}",
                reactants=[species[i] for i in own],
                products=[(species[i], float(n)) for i, n in reaction.products.items()],
                gas_phase=gas,
            )
            for j, (reaction, own) in enumerate(zip(self.reactions, self.factors))
        ]
        mechanism = micm.Mechanism(species=species, phases=[gas], reactions=reactions)
        kind = getattr(musica.SolverType, kind)
        self.solver = musica.MICM(mechanism=mechanism, solver_type=kind)

    def prepare(self, constants: np.ndarray, rtol: float) -> Call:
        members, size = len(constants), len(self.y0)
        self.solver.set_solver_parameters(
            musica.micm.RosenbrockSolverParameters(
                rtol, [FLOOR * rtol] * size, max_number_of_steps=100_000
            )
        )
        state = self.solver.create_state(members)
        state.set_conditions([300.0] * members, [1e5] * members)
        state.set_user_defined_rate_parameters(
            {f"USER.k{j}": k.tolist() for j, k in enumerate(constants.T)}
        )
        # Setting and reading by name would take longer than the solve.
        inner = state.get_internal_state()
        labels = np.arange(members * size).reshape(members, size)
        state.set_concentrations(
            {f"y{i}": (1.0 + labels[:, i]).tolist() for i in range(size)}
        )
        stored = np.array(inner.concentrations)
        places = np.argsort(stored)[-labels.size :].reshape(labels.shape)
        stored[places] = self.y0
        start = type(inner.concentrations)(stored)

        def call() -> np.ndarray:
            inner.concentrations[:] = start
            self.solver.solve(state, DAY)
            return np.array(inner.concentrations)[places]

        return call


def peers(system: jp.Reactions) -> list[Solver]:
    kinds = ("rosenbrock", "rosenbrock_standard_order", "rosenbrock_dae6")
    return [Roadrunner(system), Scipy(system), *(Micm(system, kind) for kind in kinds)]
