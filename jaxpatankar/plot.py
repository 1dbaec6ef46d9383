"""Figures of solutions and of schemes. They need matplotlib, from the `plot` extra.

Each function draws on the axes `ax`, or on a new figure, and returns the axes.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from ._types import State
from .analysis import Convergence, WorkPrecision, stability_function
from .integrate.solution import Solution
from .model.packing import is_named
from .schemes.base import Scheme

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

__all__ = ["convergence", "solution", "stability", "work_precision"]

T = TypeVar("T")

# More members than this would hide each other, and are drawn as a band.
_MOST_LINES = 8
# Each colour serves for a solid line and a dashed one. Further species are grey.
_COLOURS, _MOST_LABELS, _LONGEST_LABEL, _BEHIND = 10, 20, 28, 1
# A logarithmic axis ends this far below its top, though a species may fade further.
_DEEPEST = 1e-16


def new_figure(**options: object) -> "Figure":
    """An empty figure, or an error that says how to get matplotlib."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the `plot` extra: "
            "pip install '.[plot]' in the checkout, or pip install matplotlib"
        ) from error
    return pyplot.figure(layout="constrained", **options)  # pyright: ignore[reportArgumentType]


def _axes(ax: "Axes | None") -> "Axes":
    return new_figure().add_subplot() if ax is None else ax


def _labelled(given: object, kind: type[T], name: str) -> list[tuple[str, T]]:
    """The items of a dict by label, of a list, or of a single item."""
    if isinstance(given, Mapping):
        items = [(str(label), item) for label, item in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        items = [(getattr(x, "scheme", type(x).__name__), x) for x in listed]
    if not items or not all(isinstance(item, kind) for _, item in items):
        raise TypeError(
            f"`{name}` must be a {kind.__name__}, a list of them or a dict of them by "
            f"label, but got {given!r}."
        )
    return cast(list[tuple[str, T]], items)


def solution(
    sol: Solution,
    names: Sequence[str] | None = None,
    *,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each species against time.

    Up to eight members of a batch, or cells of a grid, get a line each. More are drawn
    as their median, inside the middle 90% and the whole range. Members that failed are
    left out, and counted in the title.

    Args:
        sol: The result of `solve` or `solve_batch`.
        names: The labels of the species in an array state, or the species to draw
            from a dict or named tuple.
        log: Whether amounts get a logarithmic axis.
        ax: The axes to draw on.
    """
    if not isinstance(sol, Solution):
        raise TypeError(
            f"`sol` must be the result of `solve` or `solve_batch`, but got a "
            f"{type(sol).__name__}. Pass the whole result, not its `.ys`."
        )
    ok = np.asarray(sol.ok)
    times = np.reshape(sol.ts, (-1, np.shape(sol.ts)[-1]))
    species = _species(sol.ys, names, time_axis=ok.ndim)
    # A single solve is drawn as far as it got.
    kept = ok.ravel() if ok.any() else np.ones(ok.size, bool)
    times = np.broadcast_to(times, (ok.size, times.shape[1]))[kept]
    ax = _axes(ax)
    peaks = [np.nan_to_num(abs(values)).max() for _, values in species]
    named, lines = sorted(np.argsort(peaks)[::-1][:_MOST_LABELS].tolist()), []
    for k, (name, values) in enumerate(species):
        runs = np.reshape(values, (ok.size, times.shape[1], -1))[kept]
        cells = runs.shape[-1]
        runs = runs.swapaxes(1, 2).reshape(-1, times.shape[1])
        rank = named.index(k) if k in named else None
        lines.append(_draw_runs(ax, np.repeat(times, cells, axis=0), runs, name, rank))
    ax.set(xlabel="t", ylabel="amount", yscale="log" if log else "linear")
    if not ok.all():
        failed = f"{np.sum(~ok)} of {ok.size} members" if ok.ndim else "The solve"
        ax.set_title(f"{failed} failed")
    if log:
        top = ax.dataLim.ymax
        ax.set_ylim(
            bottom=max(ax.get_ylim()[0], _DEEPEST * top),
            top=2 * top if top > 0 else None,
        )
    _add_legend(ax, {line: name for line, (name, _) in zip(lines, species)})
    return ax


def _add_legend(ax: "Axes", labels: Mapping["Line2D", str]) -> None:
    """Name as many lines as have a look of their own: the highest, if not all."""
    lines = list(labels)
    if len(lines) <= _COLOURS // 2:
        ax.legend(lines, list(labels.values()))
        return
    title = None
    if len(lines) > _MOST_LABELS:
        title = f"highest {_MOST_LABELS} of {len(lines)}"
        lines = [x for x in lines if x.get_zorder() > _BEHIND]
    texts = [labels[x][:_LONGEST_LABEL] for x in lines]
    ax.legend(
        lines,
        texts,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
    )


def _species(
    ys: State, names: Sequence[str] | None, time_axis: int
) -> list[tuple[str, np.ndarray]]:
    if is_named(ys):
        entries = ys if isinstance(ys, Mapping) else ys._asdict()
        if unknown := [name for name in names or () if name not in entries]:
            raise ValueError(
                f"`names` has {unknown}, but the species are {list(entries)}."
            )
        return [(str(name), np.asarray(entries[name])) for name in names or entries]
    rows = np.moveaxis(np.asarray(ys), time_axis + 1, 0)
    if names is not None and len(names) != len(rows):
        raise ValueError(
            f"`names` has {len(names)} labels, but there are {len(rows)} species. "
            "Give one for each."
        )
    return list(zip(names or [f"y[{k}]" for k in range(len(rows))], rows))


def _draw_runs(
    ax: "Axes", times: np.ndarray, runs: np.ndarray, label: str, rank: int | None
) -> "Line2D":
    """`rank` is the place of a species in the legend, if it has one."""
    style = "-" if rank is None or rank < _COLOURS else "--"
    colour, zorder = ("0.8", _BEHIND) if rank is None else (None, _BEHIND + 1)
    plot = functools.partial(ax.plot, linestyle=style, zorder=zorder)
    if len(runs) <= _MOST_LINES or (times != times[0]).any():
        (first,) = plot(times[0], runs[0], label=label, color=colour)
        plot(times[1:].T, runs[1:].T, color=first.get_color())
        return first
    least, low, median, high, most = np.quantile(runs, [0, 0.05, 0.5, 0.95, 1], axis=0)
    (line,) = plot(times[0], median, label=label, color=colour)
    for band, alpha in (((least, most), 0.1), ((low, high), 0.25)):
        ax.fill_between(times[0], *band, color=line.get_color(), alpha=alpha, lw=0)
    return line


def convergence(
    studies: Convergence | Sequence[Convergence] | Mapping[str, Convergence],
    *,
    order: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw error against step size.

    Args:
        studies: Results of `analysis.convergence`: one, a list, or a dict by label.
        order: The slope of a line to compare with.
        ax: The axes to draw on.
    """
    items = _labelled(studies, Convergence, "studies")
    ax = _axes(ax)
    for label, study in items:
        ax.loglog(study.step_sizes, study.errors, "o-", label=label)
    if order is not None:
        first = items[0][1]
        h, finest = first.step_sizes, np.argmin(first.step_sizes)
        guide = first.errors[finest] / 3 * (h / h[finest]) ** order
        ax.loglog(h, guide, "--", color="grey", label=f"order {order:g}")
    ax.set(xlabel="step size h", ylabel="relative error at the end")
    ax.legend()
    return ax


def work_precision(
    studies: WorkPrecision | Sequence[WorkPrecision] | Mapping[str, WorkPrecision],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw time against error.

    Args:
        studies: Results of `analysis.work_precision`: one, a list, or a dict by label.
        ax: The axes to draw on.
    """
    items = _labelled(studies, WorkPrecision, "studies")
    ax = _axes(ax)
    for label, study in items:
        ax.loglog(study.errors, study.seconds, "o-", label=label)
    ax.set(xlabel="relative error at the end", ylabel="seconds")
    ax.legend()
    return ax


def stability(
    schemes: Scheme | Sequence[Scheme] | Mapping[str, Scheme],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the stability function R(z) on the negative axis, beside exp(z).

    Args:
        schemes: One scheme, a list, or a dict by label.
        ax: The axes to draw on.
    """
    items = _labelled(schemes, Scheme, "schemes")
    ax = _axes(ax)
    z = -np.logspace(-2, 4, 241)
    ax.axhspan(-1, 1, color="grey", alpha=0.1, lw=0)
    for label, scheme in items:
        ax.semilogx(-z, stability_function(scheme, z), label=label)
    ax.semilogx(-z, np.exp(z), "--", color="grey", label="exp(z)")
    ax.set(xlabel="−z", ylabel="R(z)", ylim=(-1.25, 1.25))
    ax.legend()
    return ax
