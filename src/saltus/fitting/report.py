"""A fit in words: its table of estimates, and whatever casts doubt on them."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import AccuracyWarning
from saltus.fitting.bias import estimated_bias, references
from saltus.fitting.fluctuations import added_variance
from saltus.fitting.goodness import Goodness
from saltus.fitting.observations import Observations
from saltus.fitting.search import Found
from saltus.fitting.uncertainty import Linearised, Uncertainty, fixed_combinations, split_by_series
from saltus.network.evaluate import evaluate
from saltus.results.summary import method_text

_WIDER = 1.2
_EXACT_BIAS = 1e-3
"""Data from a theory method has next to no error, and a bias below this share does not count."""


def doubts(
    found: Found, errors: Uncertainty, quality: Goodness, data: Sequence[Observations], limit: int
) -> list[str]:
    """A sentence or two for each reason not to take the estimates at face value."""
    unknowns, point = found.objective.unknowns, found.end.point
    values = found.objective.named(unknowns.values(point))
    lines = [doubt for one in data for doubt in (*one.doubts, *_thinned(one, values))]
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


class Omissions(NamedTuple):
    doubts: list[str]
    notes: list[str]
    biased: bool


def omissions(fit: Linearised, found: Found, errors: Uncertainty) -> Omissions:
    """What the standard errors leave out: the fluctuations of one run, and the method's bias."""
    if not found.end.converged or np.isnan(errors.stderr).any():
        return Omissions([], [], False)
    unknowns, point = found.objective.unknowns, found.end.point
    values, method = (
        found.objective.named(unknowns.values(point)),
        _name(fit.data[0].question.method),
    )
    # Unlike `errors.stderr`, this is finite for what the data fixes of a product of unknowns.
    stderr = np.sqrt(np.diagonal(errors.covariance)) + 1e-12
    least = _EXACT_BIAS * all(one.exact for one in fit.data)
    parts = [
        (one, entries)
        for one, entries in fit.experiments()
        if not all(fit.is_perfect(*part) for part in split_by_series(one, entries))
    ]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        added = [added_variance(fit, one, at, values) for one, at in parts if one.runs is not None]
        total = sum((part for part in added if part is not None), 0 * stderr)
        widening = np.sqrt(1 + np.maximum(total, 0) / stderr**2)
        one_run = widening.max() >= _WIDER
        biases = [
            estimated_bias(fit, found, one, at, levels, np.maximum(stderr, least))
            for one, at in parts
            # A fit that is in doubt already is not worth a costly level.
            if (levels := references(one)[: 1 if one_run else None])
        ]
    lines, notes = [], []
    if one_run:
        lines.append(
            "The intervals are too narrow if a time course is one run of the network: its own "
            "fluctuations, which a fit to the mean leaves out, would make that of "
            f"{unknowns.names[widening.argmax()]} {widening.max():.2g} times as wide. They hold "
            "if each value is the mean of very many runs. With several runs, pass replicate=."
        )
    if any(part is None for part in added):
        notes.append("The errors leave out the fluctuations of one run, whose size is not known.")
    shift = sum((bias.shift for bias in biases if bias.shift is not None), 0 * stderr)
    worst = np.argmax(np.abs(shift) / np.maximum(stderr, least))
    failed = [bias.reference for bias in biases if bias.shift is None]
    if biased := abs(shift[worst]) > max(stderr[worst], least):
        reference = next(b.reference for b in biases if b.reference and b.shift is not None)
        opening = "If they are such means, the" if one_run else "The"
        lines.append(
            f"{opening} fit is poor in its method: judged by {_name(reference)}, {method} biases "
            f"{unknowns.names[worst]} by about {(shift * unknowns.slope(point))[worst]:+.2g}, "
            f"which is {abs(shift[worst]) / stderr[worst]:.1f} standard errors. Use "
            f"sl.{_name(reference)}(){' or sl.MasterEquation()' * (not reference.whole_counts)}."
        )
    elif biased := any(failed) and not one_run:
        lines.append(
            f"The fit is poor in its method: the fluctuations are so large that "
            f"{_name(next(filter(None, failed)))} breaks down, so the bias of {method} is "
            "unknown and may be large. Use sl.MasterEquation()."
        )
    elif failed and not one_run:
        notes.append(f"The bias of {method} is not known: no finer method could be solved.")
    return Omissions(lines, notes, bool(biased and not one_run))


def _name(method: object) -> str:
    return type(method).__name__


def _thinned(one: Observations, estimates: Mapping[str, float]) -> Iterator[str]:
    """Whole counts that are a fraction of a species were drawn from it, and vary more."""
    network = one.question.network
    params = {**network.params, **one.question.overrides(estimates)["params"]}
    for name in network.observable_expressions.keys() & set(one.counted):
        expr, none = network.observable_expressions[name], dict.fromkeys(network.species, 0.0)
        base = evaluate(expr, params | none, 0.0, np)
        steps = [abs(evaluate(expr, params | none | {k: 1.0}, 0.0, np) - base) for k in none]
        if any(np.any((step > 0) & (step < 0.99)) for step in steps):
            yield (
                f"The data are whole counts, but {name!r} is a fraction of a count. If each "
                "molecule is seen by chance, they vary more than it does, which biases the fit. "
                "Pass match='mean', or put the capture in the network."
            )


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
