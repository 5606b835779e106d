"""The reactions of a Markov chain, kept as arrays since there can be a million of them."""

import hashlib
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from saltus.errors import ModelError
from saltus.network.expression import Number
from saltus.network.reaction import Reaction

MAX_STATES = 4096


class Transitions(Sequence[Reaction]):
    """One reaction `states[i] -> states[j] @ rates[i, j]` for each positive rate, row by row."""

    def __init__(self, rates: object, states: Sequence[str] | None = None) -> None:
        self.rates = _checked(rates)
        size = len(self.rates)
        self.states = tuple(f"S{i}" for i in range(size)) if states is None else tuple(states)
        texts = all(isinstance(state, str) for state in self.states)
        if not texts or len(self.states) != size or len(set(self.states)) != size:
            raise ModelError(f"names must hold {size} different strings, got {states!r}.")
        self.sources, self.targets = np.nonzero(self.rates)
        self._identity = (self.states, hashlib.sha256(self.rates.tobytes()).digest())

    def __len__(self) -> int:
        return len(self.sources)

    @overload
    def __getitem__(self, index: int) -> Reaction: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Reaction]: ...
    def __getitem__(self, index: int | slice) -> Reaction | Sequence[Reaction]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        i, j = self.sources[index], self.targets[index]
        rate = Number(float(self.rates[i, j]))
        return Reaction(((self.states[i], 1),), ((self.states[j], 1),), rate)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transitions) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[object, ...]:
        return Transitions, (self.rates, self.states)


def _checked(given: Any) -> np.ndarray:
    if max(getattr(given, "shape", ()), default=0) > MAX_STATES:
        raise ModelError(f"rates may have at most {MAX_STATES} states, got shape {given.shape}.")
    try:
        rates = np.array(given.toarray() if hasattr(given, "toarray") else given, float, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"rates must be a square matrix of numbers: {error}") from None
    if rates.ndim != 2 or rates.shape[0] != rates.shape[1] or not 0 < len(rates) <= MAX_STATES:
        raise ModelError(
            f"rates must be a square matrix of 1 to {MAX_STATES} states, got shape {rates.shape}."
        )
    diagonal = rates.diagonal().copy()
    np.fill_diagonal(rates, 0.0)
    for i, j in np.argwhere(~np.isfinite(rates) | (rates < 0))[:1]:
        raise ModelError(f"rates[{i}, {j}] must be finite and not negative, got {rates[i, j]}.")
    exits = rates.sum(axis=1)
    # A transposed generator or a matrix of probabilities would otherwise pass unnoticed.
    for i in np.flatnonzero((diagonal != 0) & ~np.isclose(diagonal, -exits, atol=0))[:1]:
        raise ModelError(
            f"rates[{i}, {i}] must be 0 or minus the rest of its row ({-exits[i]:g}), got "
            f"{diagonal[i]:g}. rates[i, j] is the rate from i to j: transpose a generator whose "
            "columns sum to zero."
        )
    rates.flags.writeable = False
    return rates
