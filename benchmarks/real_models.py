"""Solves and derivatives of real models. They use only what the second release had."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from networks import DAY

import jaxpatankar as jp

NOON = DAY / 2

Constants = dict[str, float]


class Task(NamedTuple):
    """A model, its outputs, its constants and any options."""

    system: jp.Reactions
    y0: Constants | np.ndarray | None
    ts: np.ndarray
    args: Constants
    options: dict[str, float]

    def solve(self, args: Constants, **more: str) -> jp.Solution:
        return jp.solve(self.system, self.y0, self.ts, args, **self.options, **more)

    def loss(self, args: Constants) -> jax.Array:
        return sum((x**2).sum() for x in jax.tree.leaves(self.solve(args).ys))

    def call(self, kind: str) -> Callable[[], object]:
        """A direct `"solve"`, or a jitted `"gradient"` or `"jacfwd"`."""
        fn = {
            "solve": self.solve,
            "gradient": jax.jit(jax.grad(self.loss)),
            "jacfwd": jax.jit(
                jax.jacfwd(lambda args: self.solve(args, autodiff="forward").ys)
            ),
        }[kind]
        return lambda: fn(self.args)


def biomodel_file(models: Path, number: str) -> Path:
    return models / f"biomodels/BIOMD{number:0>10}.xml"


def task(models: Path, name: str) -> Task:
    """`"pollu"`, `"saprc99"`, or the number of a BioModel."""
    warnings.simplefilter("ignore")
    if name == "pollu":
        own = jp.problems.pollu()
        return Task(own.system, own.y0, np.linspace(*own.t_span, 101), own.args, {})
    if name == "saprc99":
        model = jp.Reactions.from_file(models / "kpp/saprc99.def")
        ts = np.linspace(NOON, NOON + DAY, 25)
        return Task(model, None, ts, model.args, {"rtol": 1e-3, "atol": 1.0})
    model = jp.Reactions.from_file(biomodel_file(models, name))
    return Task(model, None, np.linspace(0, 100, 101), model.args, {})
