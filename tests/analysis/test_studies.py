import dataclasses

import jax
import numpy as np
import pytest

import jaxpatankar as jp
from jaxpatankar.analysis import convergence, work_precision

DECAY = jp.problems.Problem(
    jp.Flows(lambda t, y, k: {("A", "B"): k * y["A"]}),
    {"A": 1, "B": 0},
    (1.0, 3.0),
    1.0,
    ("A", "B"),
    "A closed form",
)
FINAL = {"A": np.exp(-2), "B": 1 - np.exp(-2)}


def implicit_euler_error(n):
    return ((1 + 2 / n) ** -n - FINAL["A"]) / FINAL["B"]


@pytest.mark.parametrize("reference", [None, FINAL])
def test_convergence_even_without_float64(reference):
    steps = np.array([10, 30, 1000])
    with jax.enable_x64(False):
        study = convergence(jp.MPE(), DECAY, steps, reference=reference)
    errors = implicit_euler_error(steps)
    np.testing.assert_allclose(study.errors, errors, rtol=1e-9)
    assert study.orders[0] == pytest.approx(np.log(errors[0] / errors[1]) / np.log(3))
    assert f"{study.orders[1]:.2f}" in str(study).splitlines()[-1]


def test_work_precision_at_fixed_and_adaptive_steps():
    fixed = work_precision(jp.MPE(), DECAY, steps=[10, 20], reference=FINAL)
    assert fixed.steps.tolist() == [10, 20] and (fixed.seconds > 0).all()
    np.testing.assert_allclose(fixed.errors, implicit_euler_error(fixed.steps))
    adaptive = work_precision(jp.MPRK22(), DECAY, [1e-2, 1e-5], reference=FINAL)
    assert (adaptive.errors < [1e-2, 1e-5]).all() and adaptive.statuses == ("ok", "ok")


def test_a_failed_run_is_reported():
    broken = dataclasses.replace(DECAY, args=-1.0)
    study = work_precision(jp.MPE(), broken, steps=[10], reference=FINAL)
    assert np.isnan(study.errors[0]) and "negative_rate" in str(study)
    with pytest.raises(jp.SolveError):
        convergence(jp.MPE(), broken, [10], reference=FINAL)


def opened(tmp_path, text):
    (tmp_path / "model.ant").write_text(text, "utf-8")
    return jp.Reactions.from_file(tmp_path / "model.ant")


def test_the_reference_has_the_constants_that_follow_from_the_start(tmp_path):
    model = opened(tmp_path, "A -> B; k * A; A = 5; B = 0; k = A")
    problem = dataclasses.replace(DECAY, system=model, args=None)
    errors = convergence(jp.MPE(), problem, [10]).errors
    np.testing.assert_allclose(errors, implicit_euler_error(10), rtol=1e-9)


def test_a_model_with_events_needs_a_reference(tmp_path):
    model = opened(tmp_path, "A -> B; A; A = 1; B = 0; at time > 2: A = 1")
    with pytest.raises(ValueError, match=r"events.*`reference`"):
        convergence(jp.MPE(), dataclasses.replace(DECAY, system=model, args=None))


def test_bad_input():
    with pytest.raises(TypeError, match="`problem`"):
        convergence(jp.MPE(), jp.problems.npzd)
    with pytest.raises(ValueError, match="`steps`"):
        convergence(jp.MPE(), DECAY, [0.1, 0.05])
    with pytest.raises(ValueError, match="fixed steps"):
        work_precision(jp.MPE(), DECAY)
