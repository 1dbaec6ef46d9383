"""Large mechanisms and stiff grids.

A mechanism is run for a day. By default one of 94 species is generated.
"""

import functools
import resource
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import networks
import numpy as np
from measure import fastest, in_fresh_process, in_turns, once, report, warm
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxpatankar as jp

MEMBERS, ERROR = 256, 1e-3
Curve = Iterator[tuple[float, float]]
"""Errors and times, at ever tighter tolerances."""


def time_at(curve: Curve) -> float:
    """The time to reach `ERROR`, interpolated in log-log."""
    loose = None
    for error, seconds in curve:
        if error <= ERROR and loose is None:
            return seconds
        if error <= ERROR:
            share = np.log(loose[0] / ERROR) / np.log(loose[0] / error)
            return min(seconds, loose[1] * (seconds / loose[1]) ** share)
        loose = (error, seconds) if error < 1 else None
    return np.inf


def mechanism(path: Path | None) -> None:
    from mechanism_solvers import FLOOR, Ours, Scipy, peers

    system = networks.mechanism(path)
    base = np.array(list(system.args.values()))
    constants = base * np.random.default_rng(0).lognormal(0, 0.2, (MEMBERS, len(base)))
    constants[0] = base
    exact = Scipy(system, "Radau").prepare(constants[:4], 1e-9)()
    print(f"\n{system}, for a day: ms a member at an error of {ERROR:g}")

    def curve(solver: Ours, members: int) -> Curve:
        rows = constants[: min(members, solver.most_members)]
        # Any looser, and MICM can blow up and then take many minutes.
        for rtol in 10 ** -np.arange(2, 8, 0.5):
            found, seconds = warm(solver.prepare(rows, rtol), 0.3)
            found, own = np.asarray(found)[: len(exact)], exact[: len(rows)]
            errors = (abs(found - own) / (own + FLOOR)).max(1)
            yield float(np.median(np.nan_to_num(errors, nan=1e9))), seconds / len(rows)

    ours, others = Ours(system), peers(system)
    for members in (1, MEMBERS):
        mine = time_at(curve(ours, members))
        for peer in others:
            other = time_at(curve(peer, members))
            label = f"{members} members, times as fast as {peer.name}"
            report(
                label,
                other / mine,
                ">= 1",
                f"{1e3 * mine:.3f} against {1e3 * other:.3f}",
            )

    def loss(constants: dict[str, jax.Array]) -> jax.Array:
        return jnp.log(ours.ends(constants, 1e-3) + FLOOR).sum()

    for members in (1, MEMBERS):
        rows = ours.place(constants[:members])
        calls = (functools.partial(jax.jit(f), rows) for f in (loss, jax.grad(loss)))
        forward, backward = in_turns(*calls)
        label = f"{members} members, gradient by all constants over forward"
        report(label, backward / forward, "<= 5")


def enzyme() -> None:
    print("\nAn enzyme in a column of cells, to t = 2")
    for cells in (50, 1000):
        system, y0 = networks.enzyme_column(cells)
        scipy = _scipy(*networks.enzyme_column(cells, np))
        exact = scipy("Radau", 1e-9, 1e-13)

        def error(found: np.ndarray, exact: np.ndarray = exact) -> float:
            return float((abs(found - exact).max(1) / exact.max(1)).max())

        def curve(solve: Callable[[float], np.ndarray]) -> Curve:
            for rtol in 10.0 ** -np.arange(1, 8):
                found, seconds = warm(functools.partial(solve, rtol), 0.3)
                yield error(np.asarray(found)), seconds

        def ours(rtol: float | None, system=system, y0=y0) -> np.ndarray:
            return np.asarray(jp.solve(system, y0, [0, 2], rtol=rtol).ys)[-1]

        def theirs(rtol: float, scipy=scipy) -> np.ndarray:
            return scipy("BDF", rtol, 1e-6 * rtol)

        report(
            f"{cells} cells, error by default, in {ERROR:g}",
            error(ours(None)) / ERROR,
            "<= 1",
        )
        by_default = in_turns(lambda f=ours: f(1e-5), lambda f=theirs: f(1e-5))
        at_error = time_at(curve(ours)), time_at(curve(theirs))
        for where, (mine, other) in (
            ("rtol 1e-5", by_default),
            ("equal error", at_error),
        ):
            label = f"{cells} cells, times as fast as BDF at {where}"
            report(
                label,
                other / mine,
                ">= 3",
                f"{1e3 * mine:.1f} ms against {1e3 * other:.0f} ms",
            )


def _scipy(system: jp.SparsePDS, y0: np.ndarray) -> Callable[..., np.ndarray]:
    flows = np.arange(len(system.src))
    entries = np.repeat([-1.0, 1.0], len(flows))
    change = sparse.csr_array(
        (entries, (np.r_[system.src, system.dst], np.r_[flows, flows]))
    )
    species, cells = y0.shape
    pattern = sparse.kron(np.ones((species, species)), sparse.eye_array(cells))
    pattern += abs(change) @ abs(change).T

    def solve(method: str, rtol: float, atol: float) -> np.ndarray:
        found = solve_ivp(
            lambda t, y: change @ system.rates(t, y.reshape(y0.shape), None),
            (0, 2),
            y0.ravel(),
            method,
            rtol=rtol,
            atol=atol,
            jac_sparsity=pattern,
        )
        return found.y[:, -1].reshape(y0.shape)

    return solve


def _chain(
    species: int, reactions: int | None = None
) -> tuple[jp.Reactions, np.ndarray]:
    system = networks.chain(species, reactions)
    return system, np.random.default_rng(0).uniform(0, 1, len(system.species))


def _stepping(system: jp.Reactions | jp.SparsePDS, y0: np.ndarray, members: int = 1):
    """A compiled solve, the steps that it tries in a member, and its workspace."""

    def solve(y0: jax.Array) -> jax.Array:
        stats = jp.solve_batch(system, y0, [0, 2]).stats
        return (stats.steps + stats.rejected).max()

    rows = jnp.asarray(np.tile(y0, (members, *[1] * y0.ndim)))
    compiled = jax.jit(solve).lower(rows).compile()
    workspace = compiled.memory_analysis().temp_size_in_bytes
    return functools.partial(compiled, rows), int(compiled(rows)), workspace


def growth() -> None:
    print("\nTen times the size")
    for name, make, size in (
        ("cells of a column", networks.enzyme_column, 100),
        ("cells of a column", networks.enzyme_column, 1000),
        ("species of a chain", _chain, 500),
    ):
        calls, steps, workspace = zip(*(_stepping(*make(n)) for n in (size, 10 * size)))
        small, large = np.array(in_turns(*calls)) / steps
        detail = f"{1e6 * small:.0f} µs to {1e6 * large:.0f} µs"
        report(f"from {size} {name}, time a step", large / small, "<= 12", detail)
        report(f"from {size} {name}, memory", workspace[1] / workspace[0], "<= 12")


def cliff() -> None:
    print("\nOne more reaction in a chain, where that changes how it is solved")

    def layout(reactions: int) -> str:
        return str(jp.explain(*_chain(100, reactions), [0, 2]))

    low, high = 10, 250
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if layout(middle) == layout(10) else (low, middle)
    for members in (1, MEMBERS):
        calls, steps, _ = zip(
            *(_stepping(*_chain(100, n), members) for n in (low, high))
        )
        before, after = np.array(in_turns(*calls)) / steps / members
        detail = f"{1e6 * before:.2f} µs to {1e6 * after:.2f} µs"
        report(
            f"{low} to {high} reactions, {members} members",
            after / before,
            "<= 1.5",
            detail,
        )


_LARGEST = {
    "chain of 5000 species": lambda: _chain(5000),
    "plate of 100 x 100 cells": lambda: networks.robertson_plate(100),
}


def largest() -> None:
    print("\nDefault settings, each in a fresh process: peak memory in GB", flush=True)
    for name in _LARGEST:
        in_fresh_process(_report_memory, name)


def _report_memory(name: str) -> None:
    system, y0 = _LARGEST[name]()
    call = functools.partial(jp.solve, system, y0, [0, 10])
    (sol, first), (_, later) = once(call), fastest(call)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    detail = f"{sol.stats.steps} steps in {later:.1f} s, and {first:.1f} s at first"
    report(name, peak, "<= 2", detail)
