"""Draw the picture of the README: `python scripts/draw_overview.py`."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import jaxpatankar as jp

NPZD, TS, RTOL = jp.problems.npzd(), np.linspace(0, 10, 401), 1e-2
NAMES = ["nutrients", "phytoplankton", "zooplankton", "detritus"]


def slope(t: float, y: np.ndarray) -> np.ndarray:
    change = np.zeros(len(y))
    for (src, dst), rate in NPZD.system.fn(t, y, NPZD.args).items():
        change[[src, dst]] += -rate, rate
    return change


if __name__ == "__main__":
    runs = {
        "SciPy's RK45": solve_ivp(slope, (0, 10), NPZD.y0, t_eval=TS, rtol=RTOL).y.T,
        "jaxpatankar": jp.solve(NPZD.system, NPZD.y0, TS, NPZD.args, rtol=RTOL).ys,
    }
    figure = jp.plot.new_figure(figsize=(8, 2.8))
    for ax, (title, ys) in zip(figure.subplots(1, 2, sharey=True), runs.items()):
        ax.plot(TS, ys, label=NAMES)
        ax.axhspan(-8, 0, color="0.92")
        ax.set(title=title, xlabel="t", xlim=(0, 10), ylim=(-8, 16))
    figure.axes[0].set_ylabel("amount")
    figure.axes[1].legend(loc="lower center", ncols=2, frameon=False, fontsize="small")
    figure.savefig(Path(__file__).parents[1] / "docs/overview.png", dpi=100)
