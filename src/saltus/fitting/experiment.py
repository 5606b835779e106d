"""One set of data, and how to read it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from saltus.errors import ModelError, unknown_name

TABLE_OPTIONS = ("time", "noise", "sigma", "replicate", "decimal")


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Data with options of its own, for a joint fit of several experiments.

    Each option means what it means to `fit`, whose own value stands wherever this one is None.
    `params` and `init` are merged with those of `fit`, name by name.
    """

    data: Any
    _: dataclasses.KW_ONLY
    observe: str | Sequence[str] | Mapping[str, str] | None = None
    match: str | Sequence[str] | None = None
    params: Mapping[str, Any] | None = None
    init: Mapping[str, Any] | None = None
    time: str | float | None = None
    noise: str | None = None
    sigma: float | str | Mapping[str, float | str] | None = None
    replicate: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for argument in ("params", "init"):
            given = getattr(self, argument)
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"{argument} must be a dict from names to values, got {given!r}.")


def observed_pairs(observe: Any) -> dict[str, str] | None:
    """What each name in the data is, as an expression of the model."""
    if observe is None:
        return None
    listed = [observe] if isinstance(observe, str) else observe
    pairs = list(listed.items()) if isinstance(listed, Mapping) else []
    if isinstance(listed, Sequence):
        pairs = [(name, name) for name in listed]
    if not (pairs and all(isinstance(expression, str) for _, expression in pairs)):
        raise ModelError(
            "observe must be a name or an expression, a list of them, or a dict from the data's "
            f"names to them, as in {{'in_bed': 'I'}}, got {observe!r}."
        )
    return {str(name): expression for name, expression in pairs}


def chosen_statistics(match: Any, possible: Sequence[str], why: str) -> tuple[str, ...] | None:
    """The statistics that `match` names. `why` explains what limits them to `possible`."""
    if match is None:
        return None
    names = [match] if isinstance(match, str) else match
    if not (isinstance(names, Sequence) and names):
        raise ModelError(f"match must list some of {', '.join(possible)}, got {match!r}.")
    for name in names:
        if name not in possible:
            raise ModelError(f"match: {unknown_name(name, possible, 'statistic')} {why}")
    return tuple(names)
