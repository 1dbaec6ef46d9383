"""Fixed steps against C, and how time and memory grow with cores, members and steps."""

import ctypes
import functools
import logging.handlers
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import CORES, Call, in_turns, report, use_cores, warm
from solvers import Ours
from workloads import Workload, workloads

import jaxpatankar as jp

_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp-simd"


def _starts(work: Workload, members: int) -> jax.Array:
    return jnp.asarray(
        work.y0 * np.random.default_rng(0).lognormal(0, 0.2, (members, 4))
    )


def _fixed(work: Workload, y0: jax.Array, steps: int, **options: str) -> jax.Array:
    system, dt = work.problem.system, work.end / steps
    return jp.solve_batch(
        system, y0, [0, work.end], scheme=jp.MPRK43I(), dt=dt, **options
    ).ys


def _compiled_c() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("npzd.c"), Path(folder, "npzd.o")
        subprocess.run(
            ["cc", *_FLAGS.split(), "-fPIC", "-c", source, "-o", built], check=True
        )
        # Linking without -ffast-math leaves this process's rounding mode alone.
        library = built.with_suffix(".so")
        subprocess.run(
            ["cc", "-shared", built, "-o", library, "-lmvec", "-lm"], check=True
        )
        return ctypes.CDLL(str(library))


def fixed_steps() -> None:
    work = workloads()["npzd"]
    print("\nFixed steps of MPRK43I on NPZD, in ns a member and step")
    library = _compiled_c()

    def in_c(name: str, y0: jax.Array, steps: int) -> np.ndarray:
        y = np.array(y0).T.copy()
        counts = map(ctypes.c_long, (len(y0), steps))
        address = y.ctypes.data_as(ctypes.c_void_p)
        getattr(library, name)(address, *counts, ctypes.c_double(work.end / steps))
        return y.T

    def against_c(
        name: str, members: int, steps: int, label: str, target: str
    ) -> float:
        y0, scale = _starts(work, members), 1e9 / (members * steps)
        calls = (lambda: _fixed(work, y0, steps), lambda: in_c(name, y0, steps))
        np.testing.assert_allclose(calls[0]()[:, -1], calls[1](), rtol=1e-9)
        ours, theirs = in_turns(*calls)
        detail = f"{ours * scale:.1f} against {theirs * scale:.1f}"
        report(label, ours / theirs, target, detail)
        return ours

    ours = against_c("batch", 4096, 200, "4096 members, over vectorised C", "<= 1.7")
    y0 = _starts(work, 4096)
    dense = warm(lambda: _fixed(work, y0, 200, linear_solver="dense"))[1]
    report(
        '4096 members, times as fast as "dense"',
        dense / ours,
        ">= 15",
        f"{1e9 * dense / 4096 / 200:.0f}",
    )
    against_c("single", 1, 100_000, "one trajectory, over scalar C", "<= 3")


def cores() -> None:
    work = workloads()["npzd"]
    print("\nTwo cores over one, NPZD")
    if len(CORES) < 2:
        print("  not run: this process has one core")
        return
    y0, ts = _starts(work, 4096), np.array([0, work.end])
    solver = Ours(work, jp.RosenbrockPatankar())
    jitted = jax.jit(lambda y0: _fixed(work, y0, 1000))
    loss, args = solver.loss(ts, 1e-6, 1e-9), solver.place(work.parameters(4096))
    inside, gradient = jax.jit(loss), jax.jit(jax.grad(loss))

    def on(count: int, call: Call) -> object:
        use_cores(count)
        return call()

    for label, call in (
        ("fixed steps", lambda: _fixed(work, y0, 1000)),
        ("adaptive steps", lambda: solver.solve(args, ts, 1e-6, 1e-9)),
        ("fixed steps, inside the caller's jit", lambda: jitted(y0)),
        ("adaptive steps, inside the caller's jit", lambda: inside(args)),
        ("adaptive steps, under grad", lambda: gradient(args)),
    ):
        two, one = in_turns(*(functools.partial(on, n, call) for n in (2, 1)))
        report(label, one / two, ">= 1.6")


def compilation() -> None:
    work = workloads()["npzd"]
    print("\nCompilation, NPZD with the default scheme")
    problem = work.problem

    def solve(y0: jax.Array, end: float) -> jax.Array:
        return jp.solve(problem.system, y0, [0, end], problem.args).ys

    calls = (solve, jax.jit(solve))
    for call in calls:
        call(work.y0, 5.0)
    logger, records = logging.getLogger("jax"), logging.handlers.BufferingHandler(10**6)
    logger.addHandler(records)
    with jax.log_compiles():
        for call in calls:
            call(2 * work.y0, 7.0)
    logger.removeHandler(records)
    count = sum("Compiling" in record.getMessage() for record in records.buffer)
    report("compilations for new values, with and without jit", count, "<= 0")


def growth() -> None:
    work = workloads()["npzd"]
    print("\nTen times the work, NPZD at fixed steps")

    def measure(
        fn: Callable[..., jax.Array], members: int, steps: int
    ) -> tuple[float, float]:
        y0 = _starts(work, members)
        compiled = jax.jit(fn).lower(y0, steps).compile()
        return warm(lambda: compiled(y0, steps))[
            1
        ], compiled.memory_analysis().temp_size_in_bytes / 1e6

    def values(y0: jax.Array, steps: int) -> jax.Array:
        return _fixed(work, y0, steps)

    gradient = jax.grad(lambda y0, steps: values(y0, steps)[:, -1, 0].sum())
    for name, fn, base in (
        ("values", values, (10_240, 100)),
        ("gradient", gradient, (1024, 500)),
    ):
        seconds, memory = measure(fn, *base)
        for what, size in (
            ("members", (10 * base[0], base[1])),
            ("steps", (base[0], 10 * base[1])),
        ):
            more_seconds, more_memory = measure(fn, *size)
            detail = f"workspace {memory:.2f} MB to {more_memory:.2f} MB"
            report(
                f"{name}, ten times the {what}", more_seconds / seconds, "<= 12", detail
            )
