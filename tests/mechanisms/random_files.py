"""Random model files, against a naive evaluation of their formulas.

What is compared is what a step uses: dy/dt with the switches held, its slope in time,
and a solve with the factors of I - hJ. Run many with
`python -m tests.mechanisms.random_files`.
"""

import argparse
import collections
import dataclasses
import os
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpatankar as jp
from jaxpatankar.model.linearisation import Linearisation
from jaxpatankar.model.traced import DiscreteState
from jaxpatankar.native import in_kernel
from jaxpatankar.systems.reactions import mechanism_of

from ..compiling import QUICK_FLAGS
from .random_networks import SIZES, Network

TOLERANCE = 1e-10


def step_parts(system, native, choices, t, args, h, right_side):
    y, args = system.filled_in(None, args)
    description = system.describe(y, args)
    packing = dataclasses.replace(description.packing, native=native)
    description = dataclasses.replace(description, packing=packing)
    model = jp.RosenbrockPatankar().model_of(description, "auto", "adaptive")
    choices.append(f"{model.choice.layout} rates, {model.choice.jacobian} Jacobian")
    packing = model.packing

    def parts(model, t, y, h, right_side):
        if model.switches:
            unset = DiscreteState(h, jnp.full(len(model.switches), jnp.nan))
            _, modes = model.during(None, unset).switches(t, y)
            model = model.during(None, DiscreteState(h, modes))
        slopes = Linearisation.at(model, t, y, (t, y))
        drift = slopes.drift() or tuple(map(jnp.zeros_like, y))
        solved = slopes.factor(h)[0](right_side)
        negative = model.any_negative(model.rates(t, y))
        return (model.derivative(t, y), drift, solved), negative

    operands = model, t, packing.pack(y), h, packing.pack(right_side)
    vectors, negative = in_kernel(parts, *operands) if native else parts(*operands)
    return [packing.unpack(x) for x in vectors], negative


def trial(seed, size=None, native=False):
    """How the model was laid out, and what is wrong with it."""
    network, rng = Network(seed, size), np.random.default_rng(seed)
    slopes, sizes = network.slopes()
    names, sizes = list(slopes), np.array(list(sizes.values()))
    # The constants are the file's, or are traced, or are traced and replace others.
    way = rng.integers(3)
    written = {k: x + (way == 2) for k, x in network.constants.items()}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, f"model.{network.format}")).write_text(
            network.text(written)
        )
        system = jp.Reactions.from_file(path)
    args = {
        k: jnp.asarray(x)
        for k, x in network.constants.items()
        if way and k in system.args
    }
    jacobian = np.array([[x.slopes.get(k, 0) for k in names] for x in slopes.values()])
    h, wanted = 0.1 / sizes.max(), rng.uniform(1, 2, len(names))
    right_side = dict(zip(names, jnp.asarray(wanted - h * jacobian @ wanted)))
    choices = []

    def run(*inputs):
        return step_parts(system, native, choices, *inputs)

    compiled = jax.jit(run) if native or size else run
    found, negative = compiled(jnp.asarray(network.t), args, jnp.asarray(h), right_side)
    checks = {
        "dy/dt": ([x.value for x in slopes.values()], sizes),
        "the slope in time": ([x.slopes.get("t", 0) for x in slopes.values()], sizes),
        "the Jacobian": (wanted, h * sizes + 1e-4),
    }
    # A solve refuses a negative constant of mass action, or one that `args` makes so.
    is_signed = way < 2 and not mechanism_of(system).is_mass_action
    faults = ["a rate is negative"] if negative and is_signed else []
    for got, (what, (right, scale)) in zip(found, checks.items()):
        errors = abs(np.array([got[name] for name in names]) - right) / scale
        if not errors.max() <= TOLERANCE:
            faults.append(f"{what} is off by {errors.max():.1e}")
    return choices[0], faults


def main():
    os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=2000)
    parser.add_argument("--large", type=int, default=3 * len(SIZES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), collections.Counter()
    runs = [(None, k % 20 == 0) for k in range(options.small)]
    runs += [(SIZES[k % len(SIZES)], k % 4 > 0) for k in range(options.large)]
    for seed, (size, native) in enumerate(runs, options.first):
        try:
            layout, faults = trial(seed, size, native)
        except Exception as error:
            layout, faults = "raised", [repr(error)[:400]]
        counts.update(
            ["wrong" if faults else "right", layout, *["in a kernel"] * native]
        )
        if faults:
            print(f"trial({seed}, {size}, {native}): {'; '.join(faults)}", flush=True)
        if size or seed % 500 == 499:
            jax.clear_caches()
    print(dict(counts))


if __name__ == "__main__":
    main()
