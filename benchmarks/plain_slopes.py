"""What it costs to give a plain dy/dt, in which the flows must be found."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from measure import Call, chosen, in_fresh_process, in_turns, once, report
from workloads import workloads

import jaxpatankar as jp

MEMBERS, CELLS, ROUNDS = 1024, 100_000, 2
FORMS = ("ode", "flows")
SCHEMES = {"": None, ", MPRK43I": jp.MPRK43I()}


def batch(name: str, form: str, label: str = "") -> Call:
    work = workloads()[name]
    system, y0, args = jp.ODE(work.slope()), work.y0, work.parameters(MEMBERS)
    if form == "flows":
        system, y0 = work.problem.system, jax.tree.map(np.asarray, work.problem.y0)
        args = dict(zip(work.problem.args, args.T))
    options = {"rtol": 1e-3, "atol": 1e-9} if label else {}
    args, ts = jax.tree.map(jnp.asarray, args), [0, work.end]
    solve = functools.partial(jp.solve_batch, scheme=SCHEMES[label], **options)
    return lambda: solve(system, y0, ts, args, in_axes=(None, 0)).ys


def first_call(name: str, form: str) -> float:
    return once(batch(name, form))[1]


def diffusion(form: str) -> tuple[float, float]:
    """The time to find the flows, and that of the rest of the first call."""

    def slope(t: jax.Array, y: jax.Array, d: jax.Array) -> jax.Array:
        if form == "roll":
            return d * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))
        return jnp.diff(jnp.pad(d * (y[1:] - y[:-1]), 1))

    def described(y: jax.Array, d: jax.Array) -> None:
        jp.ODE(slope).describe(y, d)

    y0 = 1 + np.cos(np.pi * (np.arange(CELLS) + 0.5) / CELLS)
    call = functools.partial(jp.solve, jp.ODE(slope), y0, [0, 1], 1e3)
    finding = once(lambda: jax.eval_shape(described, y0, 1.0))[1]
    return finding, once(call)[1] - once(call)[1] - finding


def run(only: list[str]) -> None:
    print(f"\nA plain dy/dt over our own flows, for {MEMBERS} members")
    for name in chosen(workloads(), only):
        for label in SCHEMES if not workloads()[name].stiff else [""]:
            ours, theirs = in_turns(*(batch(name, form, label) for form in FORMS))
            detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms"
            report(
                f"{name}, a batch{label}", ours / theirs, "<= 1.3" * (not label), detail
            )
        times = [in_fresh_process(first_call, name, form) for form in FORMS * ROUNDS]
        ours, theirs = min(times[::2]), min(times[1::2])
        detail = f"{ours:.2f} s against {theirs:.2f} s"
        report(f"{name}, the first call", ours / theirs, "<= 1.5", detail)
    print(f"\nFinding the flows of diffusion on {CELLS:,} cells, over compiling it")
    for form in chosen(("roll", "slices"), only):
        finding, rest = in_fresh_process(diffusion, form)
        detail = f"{finding:.2f} s against {rest:.2f} s"
        report(f"by {form}", finding / rest, "<= 1", detail)
