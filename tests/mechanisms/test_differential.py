"""A few of the random model files that `random_files` runs by the thousand."""

import pytest

from .random_files import trial


@pytest.mark.parametrize("seed", range(12))
def test_a_small_file_agrees_with_its_formulas(seed):
    assert trial(seed) == ("separate rates, unrolled Jacobian", [])


def test_so_does_a_large_one_in_a_kernel():
    assert trial(1, (41, 20), native=True) == ("list rates, sparse Jacobian", [])
