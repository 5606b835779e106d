"""The fit drawn over the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saltus.results.canvas import Canvas

Curve = Callable[[str, int], tuple[np.ndarray, np.ndarray] | None]
"""Times and values of the fitted model on a fine grid, for a series and a sweep point."""

_MOST_LABELS = 8


def draw_fit(fit: Any, canvas: Canvas, curve: Curve) -> None:
    parts = {title: title.split(" of ", 1) for title in fit.observed}
    kind = canvas.choice("kind", list(dict.fromkeys(kind for kind, _ in parts.values())))
    titles = {label: title for title, (other, label) in parts.items() if other == kind}
    lines: list[Any] = [
        (label, *line)
        for label in canvas.names(titles)
        for line in _lines(fit, canvas, titles[label], kind)
    ]
    for position, (label, suffix, point, axis, x, observed, fitted) in enumerate(lines):
        style = canvas.style(label + suffix, position)
        if len(lines) > _MOST_LABELS and position and lines[position - 1][0] == label:
            style["label"] = None
        fine = curve(titles[label], point) if axis == "time" else None
        order = np.argsort(x, kind="stable")
        if kind == "probability" or len(set(x)) == 1:
            style |= {"marker": "_", "markersize": 16, "linestyle": "none"}
        canvas.ax.plot(x, observed, "o", color=style["color"], markersize=4, alpha=0.6)
        canvas.ax.plot(*(fine or (x[order], fitted[order])), **style)
        canvas.label(axis, kind.replace("_", " "))
    canvas.notes.append("data (dots) and fit (lines)")


def _lines(fit: Any, canvas: Canvas, title: str, kind: str) -> list[tuple[Any, ...]]:
    """(suffix of the label, sweep point, name of the axis, x, data, fit) for each line."""
    observed, fitted = fit.observed[title], fit.fitted[title]
    time, level, point, condition = fit.places[title].T
    swept, kept = dict(fit.swept).get(title), np.ones(len(time), bool)
    if kind == "distribution":
        if np.isfinite(time).all():
            kept = time == time[np.argmin(np.abs(time - fit.times[canvas.moment()]))]
        # The last bin holds all that is above the histogram, and has no one count.
        axis, x, kept = "count", level, kept & (level < level.max())
    elif kind == "probability":
        axis, x = "outcome, in the order of until; last, none", level
    elif kind == "survival" or np.ptp(np.nan_to_num(time)) > 0 or not swept:
        timeless = np.isnan(time).all()
        axis, x = ("", point) if timeless else ("time", time)
    else:
        return [("", 0, swept, condition, observed, fitted)]
    lines = []
    for k in np.unique(point[kept]):
        own = kept & (point == k)
        values = [
            1 - np.cumsum(v[own]) if kind == "survival" else v[own] for v in (observed, fitted)
        ]
        suffix = f", {swept} = {condition[own][0]:g}" if swept else ""
        lines.append((suffix, int(k), axis, x[own], *values))
    return lines


def draw_profile(profile: Any, canvas: Canvas) -> None:
    canvas.ax.plot(profile.values, profile.deviance, **canvas.style("profile", 0) | {"marker": "."})
    canvas.ax.axhline(profile.threshold, color="grey", linestyle=":", label="95% interval")
    if 0 < 20 * profile.values[0] < profile.values[-1]:
        canvas.ax.set_xscale("log")
    canvas.label(profile.name, "deviance")
