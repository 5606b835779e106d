"""SBML events as saltus events, where the two mean the same.

saltus fires simultaneous events in a fixed order, whereas SBML draws lots between equal priorities.
A model in which that could matter is refused.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from saltus.network.evaluate import holds
from saltus.network.expression import Call, Expr, Name, Time, names_in, uses_time
from saltus.network.reaction import Event
from saltus.network.sbml.document import name_of, refusal
from saltus.network.sbml.mathml import as_condition, expression
from saltus.network.sbml.symbols import Symbols

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


class _Entry(NamedTuple):
    element: Any
    event: Event
    priority: float | None


def read_events(model: Any, symbols: Symbols, start: Mapping[str, float]) -> list[Event]:
    """`start` holds the initial count of each species."""
    entries = [
        _Entry(element, event, _priority(element, symbols))
        for element in model.getListOfEvents()
        if (event := _event(element, symbols)) is not None
    ]
    entries.sort(key=lambda entry: math.inf if entry.priority is None else -entry.priority)
    for a, b in itertools.combinations(entries, 2):
        tied = a.priority is not None and a.priority == b.priority
        rivals = tied and (_affects(a.event, b.event) or _affects(b.event, a.event))
        if rivals and _may_coincide(a.event, b.event, symbols, start):
            raise refusal(
                b.element,
                f"it has the same priority as the event on line {a.element.getLine()}, and firing "
                "events in random order is not supported. Give them different priorities.",
            )
    return [entry.event for entry in entries]


def _event(element: Any, symbols: Symbols) -> Event | None:
    """None for an event that can do nothing."""
    assignments = [a for a in element.getListOfEventAssignments() if a.isSetMath()]
    trigger, values = element.getTrigger(), {}
    if not assignments or trigger is None or not trigger.isSetMath():
        return None
    targets = [symbols.elements[assignment.getVariable()] for assignment in assignments]
    for assignment, target in zip(assignments, targets, strict=True):
        value = expression(assignment, symbols.running)
        if target.getElementName() == "species":
            amount = symbols.amount(target, value, symbols.running)
            size = symbols.running(target.getCompartment()) if amount != value else None
            if size and not set(names_in(size)).isdisjoint(map(name_of, targets)):
                raise refusal(
                    element,
                    f"setting the concentration of {target.getId()} and the size of its "
                    "compartment at once is not supported; set its amount.",
                )
            value = symbols.count(target, amount)
        else:
            symbols.running(target.getId())  # makes it a parameter, even if no math reads it
        values[name_of(target)] = value
    level_3 = element.getLevel() > 2
    return Event(
        as_condition(expression(trigger, symbols.running)),
        values,
        at_start=level_3 and not trigger.getInitialValue(),
        values_at_trigger=element.getUseValuesFromTriggerTime(),
        persistent=not level_3 or trigger.getPersistent(),
    )


def _priority(element: Any, symbols: Symbols) -> float | None:
    ranked = element.isSetPriority() and element.getPriority().isSetMath()
    if not ranked or element.getModel().getNumEvents() == 1:
        return None
    return symbols.constant(expression(element.getPriority(), symbols.running), element, "priority")


def _affects(first: Event, second: Event) -> bool:
    read = [second.when, *([] if second.values_at_trigger else second.set.values())]
    return not first.set.keys().isdisjoint([*second.set, *(n for e in read for n in names_in(e))])


def _may_coincide(a: Event, b: Event, symbols: Symbols, start: Mapping[str, float]) -> bool:
    """False only if, at the file's parameters, the triggers cannot turn true at one instant."""
    values = {**symbols.params, **start}
    if all(event.at_start and holds(event.when, values, xp=np) for event in (a, b)):
        return True
    first, second = _ranges(a.when, symbols), _ranges(b.when, symbols)
    for subject in first.keys() & second.keys():
        (low, high), (other_low, other_high) = first[subject], second[subject]
        if max(low, other_low) > min(high, other_high):
            return False
    clocks = [_is_clock(event.when, symbols) for event in (a, b)]
    if all(clocks) and Time() in first and Time() in second:
        simple = all(_is_range_of_time(event.when, symbols) for event in (a, b))
        return not simple or math.isclose(first[Time()][0], second[Time()][0])
    # A jump falls on a given time with probability zero.
    return not (any(clocks) and not all(uses_time(event.when) for event in (a, b)))


def _is_clock(when: Expr, symbols: Symbols) -> bool:
    return uses_time(when) and all(symbols.is_constant(Name(name)) for name in names_in(when))


def _tests(when: Expr) -> list[Expr]:
    if isinstance(when, Call) and when.op == "and":
        return [test for arg in when.args for test in _tests(arg)]
    return [when]


def _is_range_of_time(when: Expr, symbols: Symbols) -> bool:
    return all(Time() in _ranges(test, symbols) for test in _tests(when))


def _ranges(when: Expr, symbols: Symbols) -> dict[Expr, tuple[float, float]]:
    """For whatever `when` compares with a constant, the closed range that it must lie in."""
    ranges: dict[Expr, tuple[float, float]] = {}
    for test in _tests(when):
        if not (isinstance(test, Call) and test.op in _MIRRORED):
            continue
        op, (subject, limit) = test.op, test.args
        if symbols.is_constant(subject):
            op, subject, limit = _MIRRORED[op], limit, subject
        if symbols.is_constant(limit):
            edge = symbols.value(limit)
            edge = math.nextafter(edge, {"<": -math.inf, ">": math.inf}.get(op, edge))
            low, high = ranges.get(subject, (-math.inf, math.inf))
            ranges[subject] = (
                low if "<" in op else max(low, edge),
                high if ">" in op else min(high, edge),
            )
    return ranges
