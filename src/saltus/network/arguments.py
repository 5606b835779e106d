"""Checking and parsing the arguments of `Network`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.network.counts import checked_counts
from saltus.network.evaluate import evaluate
from saltus.network.expression import (
    Expr,
    Number,
    is_condition,
    substitute,
)
from saltus.network.parser import parse_expression
from saltus.network.reaction import Event, as_written


def named_arguments(given: Mapping[str, Any] | None, argument: str) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict from names to values, got {given!r}.")
    for name in given or ():
        if not (isinstance(name, str) and name.isidentifier()) or name == "t":
            raise ModelError(
                f"{argument}: a name is any identifier but t (the time), got {name!r}."
            )
    return given or {}


def checked_parameter(name: str, value: Any) -> float:
    number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not number or math.isnan(value):
        raise ModelError(
            f"params[{name!r}] must be one number, got {value!r}. To sweep it, pass the array as "
            "params= to the question, not to the network."
        )
    return float(value)


def parsed_initial(name: str, value: Any, params: Mapping[str, float]) -> Expr:
    context = f"init[{name!r}]"
    expr = parse_expression(value, params, context)
    count = checked_counts(evaluate(expr, params, xp=np), context)
    return Number(float(count)) if isinstance(expr, Number) else expr


def checked_condition(expr: Expr, context: str) -> Expr:
    if not is_condition(expr):
        raise ModelError(
            f"{context} must be a condition such as 'X > 0', got {as_written(expr)!r}."
        )
    return expr


def parsed_event(event: Event, known: Sequence[str], observables: Mapping[str, Expr]) -> Event:
    if not isinstance(event, Event):
        raise ModelError(f"events must hold sl.Event objects, got {event!r}.")
    for name in event.set:
        if name not in known:
            raise ModelError(f"{event!r}: {unknown_name(name, known)}")

    def parse(text: object, part: str) -> Expr:
        expr = parse_expression(text, [*known, *observables], f"{event!r}: {part}")
        return substitute(expr, observables)

    when = checked_condition(parse(event.when, "when"), f"{event!r}: when")
    return event.replaced(when=when, set={k: parse(v, k) for k, v in event.assignments})
