"""The first call and the first gradient, with tracing, each in a fresh process."""

import diffrax
import jax
import numpy as np
from measure import chosen, in_fresh_process, once, report
from solvers import Diffrax, Ours
from workloads import workloads

import jaxpatankar as jp

MEMBERS, ROUNDS = 1024, 2


def run(only: list[str]) -> None:
    print(f"\nFirst call for {MEMBERS} members, over Diffrax with Kvaerno3")
    for name in chosen(workloads(), only):
        for kind in ("values", "gradient"):
            sides = ("ours", "theirs") * ROUNDS
            times = [in_fresh_process(seconds, side, name, kind) for side in sides]
            ours, theirs = min(times[::2]), min(times[1::2])
            detail = f"{ours:.1f} s against {theirs:.1f} s"
            report(f"{name}, {kind}", ours / theirs, "<= 0.5", detail)


def seconds(side: str, name: str, kind: str) -> float:
    work = workloads()[name]
    ours = side == "ours"
    solver = (
        Ours(work, jp.RosenbrockPatankar())
        if ours
        else Diffrax(work, diffrax.Kvaerno3())
    )
    loss = solver.loss(np.array([0, work.end]), 1e-3, 1e-9)
    fn = jax.jit(jax.grad(loss) if kind == "gradient" else loss)
    args = solver.place(work.parameters(MEMBERS))
    return once(lambda: fn(args))[1] - once(lambda: fn(args))[1]
