import jax
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.model.build import build_model


def ring(t, y, args):
    return {(k, (k + 1) % len(y)): y[k] for k in range(len(y))}


def complete(t, y, args):
    return {(i, j): y[i] for i in range(len(y)) for j in range(len(y))}


def chain(size):
    return jp.Reactions("\n".join(f"A{k} -> A{k + 1} : 1" for k in range(size - 1)))


@pytest.mark.parametrize(
    ("system", "shape", "solver", "expected"),
    [
        (jp.Flows(ring), (40,), "auto", ("separate", "unrolled", "unrolled", False)),
        (jp.Flows(ring), (41,), "auto", ("matrix", "looped", "dense", False)),
        (jp.Flows(complete), (15,), "auto", ("matrix", "looped", "dense", False)),
        (jp.Flows(ring), (3,), "dense", ("matrix", "dense", "dense", False)),
        (jp.Flows(ring), (3, 1000), "auto", ("separate", "unrolled", None, True)),
        (chain(34), (34,), "auto", ("matrix", "looped", "dense", False)),
        (
            jp.SparsePDS([0], [1], lambda t, y, _: y[:1]),
            (2,),
            "auto",
            ("list", "banded", "dense", True),
        ),
        (jp.Split(lambda t, y, _: [y]), (2,), "auto", ("terms", None, "dense", False)),
    ],
)
def test_the_choice(system, shape, solver, expected):
    assert (
        build_model(system.describe(np.ones(shape), None), 4, solver).choice == expected
    )


@pytest.mark.parametrize("size", [3, 15], ids=["unrolled", "tried and then stacked"])
def test_a_solve_and_its_gradient_call_the_users_function_once(size):
    calls = []

    def counted(t, y, k):
        calls.append(t)
        return {pair: k * rate for pair, rate in complete(t, y, k).items()}

    def end(k):
        return jp.solve(jp.Flows(counted), np.ones(size), [0, 1], k, dt=1).ys[1, 0]

    jax.make_jaxpr(jax.grad(end))(1.0)
    assert len(calls) == 1
