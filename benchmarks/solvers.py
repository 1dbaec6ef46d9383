"""Each solver behind one interface.

`solver.prepare(parameters, ts, rtol, atol)` returns a call that solves the batch, and
`solver.states(result)` its result as (members, times, species).
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from measure import Call
from scipy.integrate import solve_ivp
from workloads import Workload

import jaxpatankar as jp
from jaxpatankar.schemes.base import Scheme

Loss = Callable[[PyTree], PyTree]
Setting = np.ndarray | float
"""The times, `rtol` or `atol`."""


class Solver:
    def __init__(self, family: str, name: str, work: Workload) -> None:
        self.family, self.name, self.work = family, name, work

    def states(self, result: PyTree) -> np.ndarray:
        return np.asarray(result)

    def loss(self, ts: np.ndarray, rtol: float, atol: float) -> Loss:
        """A function of the parameters, for the solvers that JAX can differentiate."""

        def loss(args: PyTree) -> jax.Array:
            ys = self.solve(args, ts, rtol, atol)
            return sum((x[:, -1] ** 2).sum() for x in jax.tree.leaves(ys))

        return loss


class Ours(Solver):
    def __init__(self, work: Workload, scheme: Scheme) -> None:
        super().__init__("jaxpatankar", type(scheme).__name__, work)
        self.scheme, self.y0 = scheme, jax.tree.map(np.asarray, work.problem.y0)

    def place(self, parameters: np.ndarray) -> dict[str, jax.Array]:
        return dict(zip(self.work.problem.args, map(jnp.asarray, parameters.T)))

    def solve(self, args: PyTree, ts: np.ndarray, rtol: float, atol: float) -> PyTree:
        options = {"scheme": self.scheme, "rtol": rtol, "atol": atol}
        system = self.work.problem.system
        return jp.solve_batch(
            system, self.y0, ts, args, in_axes=(None, 0), **options
        ).ys

    def prepare(self, parameters: np.ndarray, *settings: Setting) -> Call:
        return functools.partial(self.solve, self.place(parameters), *settings)

    def states(self, result: PyTree) -> np.ndarray:
        return self.work.flat(result)


class Diffrax(Solver):
    place = staticmethod(jnp.asarray)

    def __init__(self, work: Workload, method: diffrax.AbstractSolver) -> None:
        super().__init__("Diffrax", type(method).__name__, work)
        term = diffrax.ODETerm(work.slope())

        def member(k: jax.Array, ts: np.ndarray, rtol: float, atol: float) -> jax.Array:
            return diffrax.diffeqsolve(
                term,
                method,
                ts[0],
                ts[-1],
                None,
                jnp.asarray(work.y0),
                k,
                saveat=diffrax.SaveAt(ts=ts)
                if len(ts) > 2
                else diffrax.SaveAt(t1=True),
                stepsize_controller=diffrax.PIDController(rtol, atol),
                throw=False,
            ).ys

        def solve(ks: jax.Array, *settings: Setting) -> jax.Array:
            if len(ks) == 1:
                return member(ks[0], *settings)[None]
            # Blocks keep a large batch in cache, and from waiting on one member.
            # A GPU needs all members at once to be busy.
            is_cpu = jax.default_backend() == "cpu"
            block = 1000 if is_cpu and len(ks) > 1024 else len(ks)
            return jax.lax.map(lambda k: member(k, *settings), ks, batch_size=block)

        self.solve = jax.jit(solve)

    def prepare(self, parameters: np.ndarray, *settings: Setting) -> Call:
        return functools.partial(self.solve, self.place(parameters), *settings)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop what compiled code prints as errors: LSODA warns of each hard member."""
    saved = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


class Lsoda(Solver):
    def __init__(self, work: Workload) -> None:
        import lsoda  # The other solvers can be timed without numbalsoda.

        super().__init__("LSODA", "numbalsoda", work)
        self.batch, self.derivative = lsoda.batch, lsoda.derivative_of(work.field)

    def prepare(self, parameters: np.ndarray, *settings: Setting) -> Call:
        address, y0 = self.derivative.address, self.work.y0.copy()
        call = functools.partial(self.batch, address, y0, parameters, *settings)
        return call if len(parameters) == 1 else quietly()(call)


class Scipy(Solver):
    def __init__(self, work: Workload, method: str) -> None:
        super().__init__("SciPy", method, work)

    def prepare(
        self, parameters: np.ndarray, ts: np.ndarray, rtol: float, atol: float
    ) -> Call:
        def member(k: list[float]) -> np.ndarray:
            with np.errstate(all="ignore"):
                result = solve_ivp(
                    lambda t, y: self.work.field(y, k),
                    ts[[0, -1]],
                    self.work.y0,
                    self.name,
                    ts,
                    rtol=rtol,
                    atol=atol,
                )
            failed = np.full((len(ts), len(self.work.y0)), np.nan)
            return result.y.T if result.success else failed

        return lambda: [member(k) for k in parameters.tolist()]


def diffrax_methods(work: Workload) -> list[diffrax.AbstractSolver]:
    """An explicit method enters only where the problem is not stiff."""
    implicit = [diffrax.Kvaerno5(), diffrax.Kvaerno3()]
    return implicit if work.stiff else [diffrax.Tsit5(), *implicit]


def contenders(work: Workload) -> list[Solver]:
    """MPRK schemes enter only where the problem is not stiff."""
    ours: list[Scheme] = [jp.RosenbrockPatankar()]
    if not work.stiff:
        ours += [jp.MPRK4(), jp.MPRK43I()]
    return [
        *(Ours(work, scheme) for scheme in ours),
        Lsoda(work),
        *(Diffrax(work, method) for method in diffrax_methods(work)),
        Scipy(work, "LSODA"),
    ]
