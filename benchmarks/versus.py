"""Time the same calls here and in another installation, in turns.

    python benchmarks versus --python other/bin/python   # another Python and JAX
    python benchmarks versus --code DIR                  # another checkout

Each side keeps its best time. The two have equal tolerances and not equal errors, so
each row also says how far apart their results are.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from cases import CASES, LOOSEST_RTOL
from measure import chosen, fastest, report, use_cores

ROUNDS = 15


def serve(cores: int) -> None:
    """For each case that is named on a line, answer with its time and a checksum."""
    jax.config.update("jax_enable_x64", True)
    use_cores(cores)
    name = call = None
    for line in map(str.strip, sys.stdin):
        if line != name:
            name, call = line, CASES[line]()
            call()
        result, seconds = fastest(call)
        checksum = sum(
            float((np.asarray(x) ** 2).sum()) for x in jax.tree.leaves(result)
        )
        print(seconds, checksum, flush=True)


def start(python: str, code: Path, cores: int) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [python, "-c", f"import versus; versus.serve({cores})"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parent,
        env=os.environ | {"PYTHONPATH": str(code.absolute())},
    )


def ask(side: subprocess.Popen[str], name: str) -> list[float]:
    print(name, file=side.stdin, flush=True)
    return [float(word) for word in side.stdout.readline().split()]


def run(python: str, code: Path, cores: int, only: list[str]) -> None:
    print("Times as fast as the other side")
    with (
        start(sys.executable, Path(__file__).parent.parent, cores) as ours,
        start(python, code, cores) as theirs,
    ):
        for name in chosen(CASES, only):
            runs = [[ask(ours, name), ask(theirs, name)] for _ in range(ROUNDS)]
            (mine, checksum), (other, expected) = np.min(runs, axis=0)
            apart = abs(checksum / expected - 1)
            assert apart <= LOOSEST_RTOL, f"{name}: the results are {apart:.0e} apart"
            detail = f"{1e3 * mine:.3g} ms against {1e3 * other:.3g}, {apart:.0e} apart"
            report(name, other / mine, detail=detail)
