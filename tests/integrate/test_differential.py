"""A few dozen of the random models that `random_models` runs by the thousand."""

import pytest

from .random_models import trial, verdicts


@pytest.mark.parametrize(
    ("seed", "precision"), [(1, "float64"), (2, "float32"), (11, "float64")]
)
def test_a_solve_and_its_gradient_agree_with_radau(seed, precision):
    found = verdicts(*trial(seed, 12), precision)
    outcomes = [x.outcome for pair in found for x in pair]
    assert set(outcomes) <= {"right", "flagged", "no reference"}
    assert outcomes.count("right") >= 20
