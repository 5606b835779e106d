"""A fit in words: its table of estimates, and whatever casts doubt on them."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from saltus.fitting.goodness import Goodness
from saltus.fitting.observations import Observations
from saltus.fitting.search import Found
from saltus.fitting.uncertainty import Uncertainty, fixed_combinations
from saltus.results.summary import method_text


def doubts(
    found: Found, errors: Uncertainty, quality: Goodness, data: Sequence[Observations], limit: int
) -> list[str]:
    """A sentence or two for each reason not to take the estimates at face value."""
    unknowns, point = found.objective.unknowns, found.end.point
    lines = []
    if not found.end.converged:
        cause = (
            f"it used all of max_steps={limit}. Raise max_steps"
            if found.steps >= limit
            else "no step lowers the loss, though it is not at a minimum; the model may be "
            "unsolvable or not smooth just beyond these values. Set bounds="
        )
        lines.append(f"The fit did not converge: {cause}, or start from a better guess.")
    if quality.poor:
        lines.append(_poor_fit(quality, data))
    if len(errors.loose):
        lines.append(_undetermined(*fixed_combinations(errors.loose, unknowns)))
    if np.isnan(errors.stderr).any():
        lines.append("There are too few values to estimate their noise. Add data, or pass sigma=.")
    for i in np.flatnonzero((point <= unknowns.low) | (point >= unknowns.high)):
        lines.append(
            f"{unknowns.names[i]} ended on its bound, {unknowns.values(point)[i]:.6g}, where "
            "standard errors are only a rough guide."
        )
    return lines


def _poor_fit(quality: Goodness, data: Sequence[Observations]) -> str:
    chance = "" if math.isnan(quality.p_value) else f" ({_p_text(quality.p_value)})"
    counted = any(s.noise == "poisson" and s.statistic == "mean" for d in data for s in d.series)
    suspect = (
        "The counts may vary more than Poisson counts do: try noise='negative_binomial'."
        if counted
        else f"The network, or {type(data[0].question.method).__name__} as an approximation of "
        "it, may be at fault."
    )
    return (
        f"The fit is poor{chance}: the model does not fit the data within its noise, and the "
        f"{quality.worst} is off by {100 * quality.misfit:.2g}%. {suspect} Standard errors do not "
        "include the bias that a misfit causes."
    )


def _undetermined(names: list[str], combinations: list[str]) -> str:
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    if combinations:
        finding = f"{listed} cannot be told apart: the data fixes only {', '.join(combinations)}"
    else:
        finding = f"the data hardly determines {listed}"
    return (
        f"Not identifiable: {finding}. Add other statistics, species or times, or fix a value "
        "with params=."
    )


def _p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def summary(fit: Any) -> str:
    size = sum(map(len, fit.observed.values()))
    count = f"{size} values" if size > 1 else "one value"
    ending = "converged" if fit.converged else "NOT CONVERGED"
    table = [("", "estimate", "stderr", "95% interval")]
    for name, value in fit.params.items():
        error, (low, high) = fit.stderr[name], fit.interval[name]
        digits = (
            int(np.clip(2 + np.log10(abs(value) / error), 4, 8)) if 0 < error < abs(value) else 4
        )
        interval = f"{low:.{digits}g} to {high:.{digits}g}"
        table.append((name, f"{value:.{digits + 1}g}", f"{error:.3g}", interval))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    tested = "not testable" if math.isnan(fit.p_value) else _p_text(fit.p_value)
    lines = [
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
        f"goodness of fit: {tested}, misfit {100 * fit.misfit:.2g}%",
    ]
    remarks = [f"matched: {', '.join(fit.observed)}", *(f"note: {note}" for note in fit.notes)]
    for remark in (*remarks, *(f"WARNING: {text}" for text in fit.warnings)):
        lines += textwrap.wrap(remark, 96, subsequent_indent="  ")
    head = f"Fit({method_text(fit.method)}) to {count}: {ending} after {fit.steps} steps"
    return "\n  ".join([head, *lines])
