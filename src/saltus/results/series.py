"""Drawing named statistics, each with its spread, against time or against the sweep."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import ModelError
from saltus.results.canvas import COLOUR_MAP, Canvas, is_geometric

_FEW = 12
"""Up to this many points get markers, so that a coarse grid does not pass for a curve."""


class Series(NamedTuple):
    """Arrays that start with the axes of the sweep."""

    value: Any
    spread: Any = None


def draw_along(
    canvas: Canvas, x: Any, series: Mapping[str, Series], xlabel: str, ylabel: str
) -> None:
    """Curves along the last axis of each series: one for each name at each point of the sweep."""
    curves = canvas.curves(list(series))
    banded = len(curves) <= _FEW
    for name, point, style in curves:
        value, spread = (None if a is None else canvas.take(a)[point] for a in series[name])
        _line(canvas.ax, np.asarray(x), value, spread if banded else None, style)
    canvas.label(xlabel, ylabel if banded else _without_spread(ylabel))


def draw_over_sweep(canvas: Canvas, series: Mapping[str, Series], ylabel: str) -> None:
    """One number per name and point: dots with no sweep, curves with one axis, a map with two."""
    taken = {k: [None if a is None else canvas.take(a) for a in v] for k, v in series.items()}
    if len(canvas.free) > 2:
        raise canvas.too_many_axes(2)
    if len(canvas.free) == 2:
        if len(series) > 1:
            raise ModelError(f"plot: a map of two axes shows one of {list(series)}; name it.")
        [(name, (value, _))] = taken.items()
        _map(canvas, value, f"{_without_spread(ylabel)}: {name}")
    elif canvas.free:
        [(axis, x)] = canvas.free.items()
        order = np.argsort(x)
        for position, (name, arrays) in enumerate(taken.items()):
            value, spread = (None if a is None else a[order] for a in arrays)
            _line(canvas.ax, x[order], value, spread, canvas.style(name, position))
        if is_geometric(x):
            canvas.ax.set_xscale("log")
        canvas.label(axis, ylabel)
    else:
        for position, (name, (value, spread)) in enumerate(taken.items()):
            style = {"marker": "o", "capsize": 4} | canvas.style(name, position) | {"label": None}
            canvas.ax.errorbar([name], [value], None if spread is None else [spread], **style)
        canvas.ax.margins(x=0.3)
        canvas.label("", ylabel)


def draw_in_time(canvas: Canvas, series: Mapping[str, Series], ylabel: str) -> None:
    """Series whose last axis is time: against the sweep at one time if there is one, or time."""
    if is_against_time(canvas):
        draw_along(canvas, canvas.result.times, series, "time", ylabel)
        return
    moment = canvas.moment()
    instant = {
        name: Series(*(None if a is None else np.asarray(a)[..., moment] for a in arrays))
        for name, arrays in series.items()
    }
    draw_over_sweep(canvas, instant, ylabel)


def is_against_time(canvas: Canvas) -> bool:
    instant = canvas.free or canvas.asked("time") or len(canvas.result.times) == 1
    return canvas.choice("against", ("sweep", "time") if instant else ("time", "sweep")) == "time"


def _without_spread(label: str) -> str:
    return label.partition(" ± ")[0]


def _line(ax: Any, x: np.ndarray, value: Any, spread: Any, style: dict[str, Any]) -> None:
    ax.plot(x, value, **({"marker": "o", "markersize": 4} if len(x) <= _FEW else {}) | style)
    if spread is not None:
        ax.fill_between(x, value - spread, value + spread, color=style["color"], alpha=0.2, lw=0)


def _map(canvas: Canvas, value: Any, label: str) -> None:
    (x_name, x), (y_name, y) = canvas.free.items()
    ordered = value[np.ix_(np.argsort(x), np.argsort(y))]
    mesh = canvas.ax.pcolormesh(_edges(x), _edges(y), ordered.T, cmap=COLOUR_MAP)
    x_scale, y_scale = ("log" if is_geometric(values) else "linear" for values in (x, y))
    canvas.ax.set(xscale=x_scale, yscale=y_scale)
    canvas.ax.figure.colorbar(mesh, ax=canvas.ax, label=label)
    canvas.label(x_name, y_name)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The edges of cells, half way between `centres` on the scale of their axis."""
    geometric = is_geometric(centres)
    x = np.sort(np.log(centres) if geometric else centres)
    padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if geometric else edges
