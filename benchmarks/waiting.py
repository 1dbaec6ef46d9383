"""What a user waits for with real models: first calls, gradients and direct calls.

`--code` names a checkout of another release, against which first calls are timed.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cases
import jax
import numpy as np
import real_models
from measure import chosen, fastest, in_turns, once, report, use_cores

import jaxpatankar as jp

HERE, ROUNDS = Path(__file__).parent, 2
FIRST_CALLS = [
    *(f"{x} {kind}" for x in ("565", "151", "pollu") for kind in ("solve", "gradient")),
    "saprc99 solve",
    "565 jacfwd",
]


def serve(models: str, name: str, kind: str) -> None:
    """Print the time of a first call from its file, and that of a later one."""
    jax.config.update("jax_enable_x64", True)
    use_cores(1)
    call = real_models.task(Path(models), name).call(kind)
    print(once(call)[1], fastest(call, 1)[1])


def in_checkout(code: Path, cache: str, *words: str) -> tuple[str, float]:
    """The output of a process, and its time."""
    more = {"PYTHONPATH": str(code.absolute()), "JAXPATANKAR_CACHE": cache}
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *words], cwd=HERE, env=os.environ | more, text=True
    )
    return output, time.perf_counter() - start


def first_calls(models: Path, code: Path, only: list[str]) -> None:
    print("\nFirst calls, over those of the other checkout")
    for name, kind in map(str.split, chosen(FIRST_CALLS, only)):
        script = f"import waiting; waiting.serve{str(models.absolute()), name, kind}"
        runs = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                sides = (code, "off"), (HERE.parent, cache), (HERE.parent, cache)
                runs.append([in_checkout(*x, "-c", script)[0].split() for x in sides])
        (theirs, later), (empty, ours), (second, _) = np.array(runs, float).min(0)
        halves = kind == "gradient" or name == "saprc99"
        for label, own, target in (
            ("empty cache", empty, "<= 0.5" * halves),
            ("second process", second, "<= 0.1" * (kind != "jacfwd")),
        ):
            detail = f"{own:.2f} s against {theirs:.2f} s"
            report(f"{name}, {kind}, {label}", own / theirs, target, detail)
        detail = f"{1e3 * ours:.3g} ms against {1e3 * later:.3g} ms"
        label = f"{name}, {kind}, later: times as fast"
        report(label, later / ours, ">= 3" * (kind == "jacfwd"), detail)


def command(models: Path) -> None:
    print("\n`jaxpatankar run` a second time, over `import jax`")
    for number in ("8", "565"):
        path = str(real_models.biomodel_file(models, number).absolute())
        both = (
            ("-m", "jaxpatankar", "run", path, "--until", "100"),
            ("-c", "import jax"),
        )
        with tempfile.TemporaryDirectory() as cache:
            runs = [
                [in_checkout(HERE.parent, cache, *x)[1] for x in both] for _ in range(9)
            ]
        ours, empty = np.min(runs, 0)
        detail = f"{ours:.2f} s against {empty:.2f} s"
        report(f"BioModel {number}", ours / empty, "<= 3", detail)


def _compare(label: str, loss: Callable, args: object, target: str) -> None:
    solve, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    forward, backward = in_turns(lambda: solve(args), lambda: gradient(args))
    detail = f"{1e3 * backward:.3g} ms against {1e3 * forward:.3g} ms"
    report(label, backward / forward, target, detail)


def gradients(models: Path) -> None:
    print("\nA gradient by all constants, over its solve")
    for name in cases.PROBLEMS:
        forward, backward = in_turns(*(cases.adaptive(name, 1024, x) for x in (0, 1)))
        report(f"{name}, 1024 members", backward / forward, "<= 4")
    for name in ("565", "151", "saprc99"):
        task = real_models.task(models, name)
        _compare(name, task.loss, task.args, "<= 5" * (name == "saprc99"))
    many = {k: np.full(64, x) for k, x in task.args.items()}
    many["TEMP"] += np.linspace(-10, 10, 64)
    _compare(
        "saprc99, 64 members", lambda x: jax.vmap(task.loss)(x).sum(), many, "<= 5"
    )


def long_gradients() -> None:
    print("\nA gradient's time for each step, over that with 10,000 steps")
    npzd = jp.problems.npzd()

    @jax.jit
    @jax.grad
    def slope(args: dict[str, float], steps: int) -> jax.Array:
        return jp.solve(npzd.system, npzd.y0, [0, 10], args, dt=10 / steps).ys[1, 0]

    counts = 10**4, 10**6, 10**7
    calls = [lambda steps=steps: slope(npzd.args, steps) for steps in counts]
    short, *long = np.divide(in_turns(*calls, rounds=2), counts)
    for steps, own, target in zip(counts[1:], long, ("<= 2", "")):
        report(f"{steps:,} steps", own / short, target, f"{1e9 * own:.0f} ns a step")


def direct_calls() -> None:
    print("\nWhat a direct call adds to the jitted solve, in empty jitted calls")
    empty, zero = jax.jit(lambda x: x), jax.numpy.zeros(())
    for name in cases.PROBLEMS:
        problem = getattr(jp.problems, name)()
        system, ts = problem.system, np.array(problem.t_span, float) / 1000
        y0, args = jax.tree.map(np.asarray, problem.y0), problem.args

        def direct(args: dict[str, float] = args, call=(system, y0, ts)) -> jax.Array:
            return jax.tree.leaves(jp.solve(*call, args).ys)[0]

        jitted, placed = jax.jit(direct), jax.tree.map(jax.numpy.asarray, args)
        own, inner, unit = in_turns(
            direct, lambda fn=jitted, x=placed: fn(x), lambda: empty(zero)
        )
        detail = f"{1e6 * own:.0f} µs against {1e6 * inner:.0f}, in {1e6 * unit:.1f}"
        report(name, (own - inner) / unit, "<= 12", detail)
