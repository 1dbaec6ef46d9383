"""A few dozen of the random models that `random_models` runs by the thousand."""

import numpy as np
import pytest

from .random_models import random_model, random_network, references, trial, verdicts


@pytest.mark.parametrize(
    ("seed", "precision", "as_ode"),
    [
        (1, "float64", False),
        (2, "float32", False),
        (1006, "float64", False),
        (3, "float64", True),
    ],
)
def test_a_solve_and_its_gradient_agree_with_radau(seed, precision, as_ode):
    found = verdicts(*trial(seed, 12, as_ode), precision)
    outcomes = [x.outcome for pair in found for x in pair]
    assert set(outcomes) <= {"right", "flagged", "no reference"}
    assert outcomes.count("right") >= 20


def outcomes_of(seed, number):
    random = np.random.default_rng(seed)
    network = random_network(random)
    draw = [random_model(network, random) for _ in range(number + 1)][-1]
    (found,) = verdicts(network, [draw], [references(network, *draw)], "float64")
    return [x.outcome for x in found]


@pytest.mark.parametrize(
    ("seed", "number"),
    [(54, 13), (43, 13), (24, 17), (47, 19)],
    ids=["level species", "level species at a detour", "1e78", "root dies at 1e-307"],
)
def test_a_hard_gradient_agrees_with_radau(seed, number):
    assert outcomes_of(seed, number) == ["right", "right"]
