"""An SBML document as a network."""

import dataclasses
import math
import numbers

import numpy as np

from saltus.errors import ModelError, warn
from saltus.network.counts import MAX_COUNT, is_count
from saltus.network.expression import Expr, Name, Number, substitute
from saltus.network.network import Network
from saltus.network.rate_matrix import Transitions
from saltus.network.reaction import Reaction
from saltus.network.sbml.document import Source, libsbml, name_of, note, read_document, refusal
from saltus.network.sbml.events import read_events
from saltus.network.sbml.mathml import times
from saltus.network.sbml.reactions import read_reaction
from saltus.network.sbml.symbols import ADVICE, Symbols, Units

_NOTABLE_ROUNDING = 0.01


def read(source: Source, counts_per_unit: float | None) -> Network:
    if counts_per_unit is not None:
        if not (isinstance(counts_per_unit, numbers.Real) and 0 < counts_per_unit < math.inf):
            raise ModelError(f"counts_per_unit must be a positive number, got {counts_per_unit!r}.")
        counts_per_unit = float(counts_per_unit)
    document = read_document(source)
    model = document.getModel()
    try:
        return _network(model, Symbols(model, Units(model, counts_per_unit)))
    except RecursionError:
        raise ModelError("the SBML's math or rules are nested too deeply; simplify them.") from None


def _network(model: libsbml.Model, symbols: Symbols) -> Network:
    observables = _observables(model, symbols)
    species = [s for s in model.getListOfSpecies() if s.getId() not in symbols.rules]
    if not species:
        raise ModelError("the SBML model has no species that reactions or events could change.")
    init = {name_of(s): _initial_count(s, symbols) for s in species}
    start = {name: symbols.value(count) for name, count in init.items()}
    # With any amount at all, moles that were meant as counts would have overflowed above.
    if not any(start.values()) and all(map(symbols.units.only_implied, species)):
        raise ModelError(f"the SBML declares no unit of substance, which means moles. {ADVICE}")
    reactions = [r for each in model.getListOfReactions() for r in read_reaction(each, symbols)]
    events = read_events(model, symbols, start)

    # An override of these could not take effect everywhere, so they stop being parameters.
    fixed = {name: Number(symbols.params.pop(name)) for name in symbols.fixed}

    def substituted(exprs: dict[str, Expr]) -> dict[str, Expr]:
        return {name: substitute(expr, fixed) for name, expr in exprs.items()}

    reactions = [dataclasses.replace(r, rate=substitute(r.rate, fixed)) for r in reactions]
    return Network.from_parts(
        list(init),
        _as_matrix(reactions, list(init)) if note(model, "rateMatrix") else reactions,
        symbols.params,
        substituted(init),
        [e.replaced(when=substitute(e.when, fixed), set=substituted(e.set)) for e in events],
        substituted(observables),
    )


def _observables(model: libsbml.Model, symbols: Symbols) -> dict[str, Expr]:
    """Whatever a rule or an initial assignment computes. Species are given as counts."""
    observables = {}
    for species in model.getListOfSpecies():
        if species.getId() in symbols.rules:
            amount = symbols.amount(species, symbols.running(species.getId()), symbols.running)
            observables[name_of(species)] = times(amount, Number(symbols.units.of_species(species)))
    computed = {*symbols.rules, *symbols.assignments}
    compartments = [c for c in model.getListOfCompartments() if c.getId() in computed]
    for element in filter(symbols.has_value, [*model.getListOfParameters(), *compartments]):
        if (value := symbols.running(element.getId())) != Name(name_of(element)):
            observables[name_of(element)] = value
    return observables


def _initial_count(species: libsbml.Species, symbols: Symbols) -> Expr:
    amount, units = symbols.initial_amount(species), symbols.units
    count, written = symbols.count(species, amount), symbols.value(amount)
    exact, rounded = written * units.of_species(species), symbols.value(count)
    if not 0 <= written < math.inf:
        raise refusal(
            species, f"its initial amount must be finite and not negative, got {written}."
        )
    # Fractions are for the mean field, and are kept only if the caller vouches for the units.
    if not is_count(rounded) and units.given != 1:
        raise refusal(
            species,
            f"its initial amount of {written:g} comes to {exact:g} molecules, but a count is a "
            f"whole number up to {MAX_COUNT:.1e}. {ADVICE}",
        )
    if abs(rounded - exact) > _NOTABLE_ROUNDING * exact:
        warn(
            f"the initial amount of {name_of(species)} comes to {exact:.3g} molecules, and was "
            f"rounded to {rounded:g}. Check the units and the size of its compartment."
        )
    return count


def _as_matrix(reactions: list[Reaction], states: list[str]) -> Transitions | list[Reaction]:
    """The rate matrix that was written, unless the file has since become something else."""
    index, rates = {name: i for i, name in enumerate(states)}, np.zeros((len(states),) * 2)
    for reaction in reactions:
        match reaction:
            case Reaction(((source, 1),), ((target, 1),), Number(rate)) if (
                source != target and 0 < rate < math.inf
            ):
                rates[index[source], index[target]] = rate
    transitions = Transitions(rates, states)
    return transitions if list(transitions) == reactions else reactions
