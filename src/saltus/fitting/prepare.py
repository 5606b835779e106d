"""Check that the data, the method and the unknowns go together, and read each experiment."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.fitting.experiment import TABLE_OPTIONS, Experiment, observed_pairs
from saltus.fitting.from_passage import from_passage
from saltus.fitting.from_statistics import from_statistics
from saltus.fitting.from_table import from_table
from saltus.fitting.observations import Observations, Question
from saltus.fitting.quantities import rebuilt
from saltus.fitting.table import is_table
from saltus.network.expression import Call, names_in, walk
from saltus.network.network import Network
from saltus.network.parser import parse_expression
from saltus.network.sweep import is_traced
from saltus.results.records import FirstPassage, Stationary, Statistics
from saltus.theory.contract import Theory


def listed_experiments(shared: Experiment) -> list[Experiment]:
    """One for each item of `shared.data`, with the options of `shared` where it has none."""
    items = shared.data if isinstance(shared.data, list | tuple) else [shared.data]
    if not items:
        raise ModelError("data must hold at least one experiment, got an empty list.")
    experiments = [item if isinstance(item, Experiment) else Experiment(item) for item in items]
    tables = [is_table(experiment.data) for experiment in experiments]
    for experiment in (e for e, table in zip(experiments, tables, strict=True) if not table):
        _check_result(experiment, *[shared] * (not any(tables)))
    return [
        _merged(experiment, shared, TABLE_OPTIONS if table else ())
        for experiment, table in zip(experiments, tables, strict=True)
    ]


def _merged(own: Experiment, shared: Experiment, more: tuple[str, ...]) -> Experiment:
    options = {
        k: getattr(shared, k) for k in ("observe", "match", *more) if getattr(own, k) is None
    }
    for argument in ("params", "init"):
        options[argument] = {**(getattr(shared, argument) or {}), **(getattr(own, argument) or {})}
    return dataclasses.replace(own, **options)


def _check_result(experiment: Experiment, *shared: Experiment) -> None:
    data = experiment.data
    if not isinstance(data, Statistics | Stationary | FirstPassage):
        raise ModelError(
            "data must be a result of statistics, stationary or first_passage, a DataFrame, the "
            f"path of a CSV file, or a list of these, got a {type(data).__name__}."
        )
    for option in TABLE_OPTIONS:
        if any(getattr(source, option) is not None for source in (experiment, *shared)):
            raise ModelError(f"{option} is for tables of measured data; a result knows its own.")
    if is_traced(data):
        raise ModelError("fit cannot run under jax.jit, vmap or grad. Use fit.loss there.")
    if np.any(data.status):
        raise ModelError(
            "data: some of its runs failed, and to leave them out would bias the fit. Simulate "
            "again without on_failure='flag' to see the cause."
        )
    if data.varied_init:
        raise ModelError(
            f"data: its initial count of {data.varied_init[0][0]} differs between trajectories, "
            "but a theory method starts from one state. Sweep over the initial counts instead."
        )


def with_readout_parameters(
    network: Network, experiments: list[Experiment], guess: Mapping[str, Any]
) -> Network:
    """`network` with the unknowns that only `observe` mentions, such as a scale or a background."""
    new = [name for name in guess if name not in (*network.outputs, *network.params)]
    texts = [text for e in experiments for text in (observed_pairs(e.observe) or {}).values()]
    known = [*network.outputs, *network.params, *new]
    mentioned = {n for text in texts for n in names_in(parse_expression(text, known, "observe"))}
    for name in guess:
        if name in network.observable_expressions or (name in new and name not in mentioned):
            choices = [*network.params, *network.species]
            raise ModelError(f"guess: {unknown_name(name, choices, 'parameter or species')}")
    return (
        rebuilt(network, params={**network.params, **dict.fromkeys(new, 1.0)}) if new else network
    )


def read_experiment(
    network: Network, method: Theory, experiment: Experiment, unknown: Collection[str]
) -> Observations:
    for argument in ("params", "init"):
        for name in (name for name in getattr(experiment, argument) if name in unknown):
            raise ModelError(f"{name!r} is both fitted (guess) and fixed ({argument}); choose one.")
    if is_table(experiment.data):
        observations = from_table(network, method, experiment, unknown)
    else:
        read = from_passage if isinstance(experiment.data, FirstPassage) else from_statistics
        observations = read(network, method, experiment, unknown)
    _check_initial_counts(observations.question, unknown)
    for series in observations.series:
        if not (np.isfinite(series.value).all() and np.isfinite(series.weight).all()):
            raise ModelError(
                f"data: the {series.title} is not finite everywhere. Simulate with a larger n, or "
                "leave it out with observe= or match=."
            )
    return observations


def _check_initial_counts(question: Question, unknown: Collection[str]) -> None:
    """An unknown that sets an initial count must do so smoothly, or the gradient misses it."""
    method = question.method
    for name, species, expr in question.initial_unknowns(unknown):
        if method.whole_counts:
            raise ModelError(
                f"guess: {name!r} sets the initial count of {species}, which is a whole "
                f"number for {type(method).__name__}. Fit it with sl.LinearNoise(), or fix it."
            )
        rounded = [e for e in walk(expr) if isinstance(e, Call) and e.op in ("floor", "ceil")]
        if any(name in names_in(e) for e in rounded):
            raise ModelError(
                f"guess: {name!r} sets the initial count of {species} through floor or ceil, "
                f"which has no slope. Pass init={{{species!r}: ...}} with a smooth expression."
            )
