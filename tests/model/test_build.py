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


def mixing(t, y, args):
    return {(0, 1): y[0] * y[1].mean()}


def pairs(src, dst):
    return jp.SparsePDS(src, dst, lambda t, y, _: y[np.array(src)])


@pytest.mark.parametrize(
    ("system", "shape", "solver", "expected"),
    [
        (jp.Flows(ring), (40,), "auto", ("separate", "unrolled", "unrolled", ())),
        (jp.Flows(ring), (41,), "auto", ("list", "sparse", "sparse", ())),
        (jp.Flows(complete), (15,), "auto", ("list", "sparse", "sparse", ())),
        (jp.Flows(ring), (3,), "dense", ("list", "dense", "sparse", ())),
        (jp.Flows(ring), (3, 9), "auto", ("separate", "unrolled", "unrolled", (9,))),
        (jp.Flows(mixing), (2, 9), "auto", ("separate", "unrolled", "sparse", ())),
        (chain(42), (42, 9), "auto", ("list", "sparse", "sparse", (9,))),
        (pairs([0], [1]), (2,), "auto", ("list", "banded", "sparse", ())),
        (
            pairs([0] * 49, range(1, 50)),
            (50,),
            "auto",
            ("list", "sparse", "sparse", ()),
        ),
        (jp.Split(lambda t, y, _: [y]), (2,), "auto", ("terms", None, "sparse", ())),
    ],
)
def test_the_choice(system, shape, solver, expected):
    description = system.describe(np.ones(shape), None)
    assert build_model(description, 4, solver, linearised=True).choice[:4] == expected
    assert build_model(description, 4, solver).choice[:4] == (*expected[:2], None, None)


def test_less_and_less_is_written_out_past_the_largest_unrolled_model():
    descriptions = (chain(n).describe(np.ones(n), None) for n in range(41, 125, 4))
    unroll = np.array([build_model(x).choice.unroll for x in descriptions])
    assert unroll[-1] == 0
    assert (abs(np.diff(unroll)) < unroll[0] / 10).all()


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
