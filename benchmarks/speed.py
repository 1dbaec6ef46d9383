"""Time jaxpatankar beside C, Diffrax, LSODA and SciPy: `python benchmarks/speed.py`.

It needs Linux, a C compiler and the `bench` extra, whose numbalsoda builds with
gfortran and cmake. Every solver works in float64 on the same single core, except in
the part about cores. Run it on an idle machine.
"""

import argparse
import platform
from pathlib import Path

import adaptive
import first_call
import jax
import limits
from measure import use_cores
from workloads import workloads


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problems = workloads()
    checks = {
        "fixed": limits.fixed_steps,
        "cores": limits.cores,
        "compilation": limits.compilation,
        "first": lambda _: first_call.compare(list(problems)),
        "growth": limits.growth,
    }
    parts = [*checks, *problems]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--plots", type=Path, default=Path(__file__).with_name("results")
    )
    options = parser.parse_args()
    print(f"jax {jax.__version__}, Python {platform.python_version()}")
    use_cores(1)
    for part in options.only:
        if part in checks:
            checks[part](problems["npzd"])
        else:
            adaptive.compare(part, problems[part], options.plots)


if __name__ == "__main__":
    main()
