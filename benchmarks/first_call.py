"""The first call and the first gradient, with tracing, each in a fresh process."""

import subprocess
import sys

import diffrax
import jax
import numpy as np
from measure import once, report, use_cores
from solvers import Diffrax, Ours
from workloads import workloads

import jaxpatankar as jp

MEMBERS, ROUNDS = 1024, 2


def compare(names: list[str]) -> None:
    print(f"\nFirst call for {MEMBERS} members, over Diffrax with Kvaerno3")
    for name in names:
        for kind in ("values", "gradient"):
            times = [
                float(
                    subprocess.check_output(
                        [sys.executable, __file__, side, name, kind]
                    )
                )
                for side in ("ours", "theirs") * ROUNDS
            ]
            ours, theirs = min(times[::2]), min(times[1::2])
            detail = f"{ours:.1f} s against {theirs:.1f} s"
            report(f"{name}, {kind}", ours / theirs, "<= 0.5", detail)


def seconds(side: str, name: str, kind: str) -> float:
    jax.config.update("jax_enable_x64", True)
    use_cores(1)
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


if __name__ == "__main__":
    print(seconds(*sys.argv[1:]))
