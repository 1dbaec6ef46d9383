import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxpatankar as jp
from jaxpatankar.analysis import Convergence, WorkPrecision

matplotlib.use("Agg")
TS = np.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def result(ys, ok=True):
    ok = np.asarray(ok)
    return jp.Solution(np.broadcast_to(TS, (*ok.shape, 5)), ys, ok, None, None)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_real_solution_and_a_real_batch():
    system = jp.Flows(lambda t, y, k: {("A", "B"): k * y["A"]})
    start, options = {"A": 1, "B": 0}, {"scheme": jp.MPE(), "dt": 0.25}
    ax = jp.plot.solution(jp.solve(system, start, TS, 4.0, **options), log=True)
    assert labels(ax) == ["A", "B"] and ax.get_yscale() == "log"
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [TS, 0.5 ** np.arange(5)])

    rates = np.array([4.0, np.nan, 12.0])
    batch = jp.solve_batch(system, start, TS, rates, in_axes=(None, 0), **options)
    ax = jp.plot.solution(batch, ["A"])
    assert ax.get_title() == "1 of 3 members failed"
    np.testing.assert_allclose([line.get_ydata()[1] for line in ax.lines], [0.5, 0.25])


def test_an_ensemble_is_its_median_in_two_bands():
    ys = np.random.default_rng(0).random((101, 5, 2))
    ax = jp.plot.solution(result(ys, [True] * 101), ["N", "P"])
    assert labels(ax) == ["N", "P"] and len(ax.collections) == 4
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(ys[..., 1], axis=0))


def test_a_grid_has_a_line_for_each_cell():
    ys = np.arange(30.0).reshape(5, 2, 3)
    lines = jp.plot.solution(result(ys)).lines
    np.testing.assert_equal([x.get_ydata() for x in lines], ys.reshape(5, 6).T)


def test_studies():
    steps, errors = np.array([10, 20]), np.array([1e-2, 1e-3])
    ax = jp.plot.convergence([Convergence("MPE", steps, 1 / steps, errors)], order=2)
    assert labels(ax) == ["MPE", "order 2"]
    data, guide = (line.get_ydata() for line in ax.lines)
    assert data.tolist() == [1e-2, 1e-3] and guide[0] / guide[1] == pytest.approx(4)

    study = WorkPrecision("MPE", steps, np.array([1.0, 2.0]), errors, ("ok", "ok"))
    own = pyplot.figure().add_subplot()
    assert jp.plot.work_precision({"mine": study}, ax=own) is own
    assert own.lines[0].get_xydata().tolist() == [[1e-2, 1], [1e-3, 2]]


def test_stability():
    ax = jp.plot.stability(jp.MPE())
    x, R = ax.lines[0].get_data()
    np.testing.assert_allclose(R, 1 / (1 + x), rtol=1e-10)
    assert labels(ax) == ["MPE", "exp(z)"]


def test_bad_input():
    with pytest.raises(TypeError, match=r"not its `\.ys`"):
        jp.plot.solution(np.ones((5, 2)))
    with pytest.raises(ValueError, match="2 species"):
        jp.plot.solution(result(np.ones((5, 2))), ["only"])
    with pytest.raises(ValueError, match="species are"):
        jp.plot.solution(result({"A": np.ones(5)}), ["B"])
    with pytest.raises(TypeError, match="`schemes`"):
        jp.plot.stability([jp.MPE])


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        jp.plot.solution(result(np.ones((5, 2))))
