"""An SBML reaction as one reaction on counts, or as two if it runs both ways."""

import dataclasses
import math

from saltus.network.expression import Number
from saltus.network.parser import MAX_COEFFICIENT
from saltus.network.reaction import Reaction, Side
from saltus.network.sbml.document import libsbml, name_of, note, refusal
from saltus.network.sbml.laws import forward_and_backward, mass_action_rate, never_negative
from saltus.network.sbml.mathml import expression, times
from saltus.network.sbml.symbols import ADVICE, Symbols


def read_reaction(element: libsbml.Reaction, symbols: Symbols) -> list[Reaction]:
    firings = _firings_per_unit(element, symbols)
    law = times(Number(firings), symbols.law(element, symbols.running))
    reactants, products = _sides(element, symbols, firings)
    label = None if note(element, "unnamed") else name_of(element)
    whole = Reaction(reactants, products, law, mass_action=False, label=label)
    # Level 2 calls every reaction reversible unless it is told otherwise.
    if not element.getReversible() or never_negative(law, symbols.params):
        return [_as_mass_action(whole, symbols, note(element, "law"))]
    if (rates := forward_and_backward(whole)) is None:
        return [dataclasses.replace(whole, net_rate=True)]
    forward = dataclasses.replace(whole, rate=rates[0])
    backward = Reaction(products, reactants, rates[1], False, label and f"{label}_reverse")
    return [_as_mass_action(reaction, symbols) for reaction in (forward, backward)]


def _as_mass_action(reaction: Reaction, symbols: Symbols, noted: str | None = None) -> Reaction:
    """Mass action, where `to_sbml` says so or where that is the very same propensity."""
    rate = mass_action_rate(reaction.rate, reaction.reactants)
    if rate is None or noted == "propensity":
        return reaction
    same = all(count == 1 for _, count in reaction.reactants) and symbols.is_constant(rate)
    if same or noted == "massAction":
        return dataclasses.replace(reaction, rate=rate, mass_action=True)
    return reaction


def _participants(
    element: libsbml.Reaction, symbols: Symbols
) -> list[tuple[int, libsbml.SpeciesReference, libsbml.Species]]:
    """(side, reference, species) for each reactant (side 0) and product that is free to change."""
    sides = element.getListOfReactants(), element.getListOfProducts()
    return [
        (side, reference, species)
        for side, references in enumerate(sides)
        for reference in references
        if not (species := symbols.elements[reference.getSpecies()]).getBoundaryCondition()
    ]


def _conversion_factor(species: libsbml.Species) -> str:
    return species.getConversionFactor() or species.getModel().getConversionFactor()


def _firings_per_unit(element: libsbml.Reaction, symbols: Symbols) -> float:
    """SBML converts no units by itself: without a factor, a law is in its species' units."""
    units, species = symbols.units, [s for _, _, s in _participants(element, symbols)]
    direct = [units.of_species(s) for s in species if not _conversion_factor(s)]
    if not all(math.isclose(scale, direct[0]) for scale in direct):
        raise refusal(
            element, f"its species have different units and no conversion factors. {ADVICE}"
        )
    if direct:
        return direct[0]
    return units.of_extent(element) or min(map(units.of_species, species), default=1.0)


def _sides(element: libsbml.Reaction, symbols: Symbols, firings: float) -> tuple[Side, Side]:
    totals: tuple[dict[str, float], ...] = ({}, {})
    for side, reference, species in _participants(element, symbols):
        step = _stoichiometry(reference, symbols) * symbols.units.of_species(species) / firings
        if factor := _conversion_factor(species):
            step *= symbols.constant(symbols.running(factor), element, "conversion factor")
        total = totals[1 - side if step < 0 else side]
        total[name_of(species)] = total.get(name_of(species), 0.0) + abs(step)
    for name, step in (*totals[0].items(), *totals[1].items()):
        # The slack allows for the older values of Avogadro's number in conversion factors.
        if not (step <= MAX_COEFFICIENT and math.isclose(step, round(step), rel_tol=1e-6)):
            raise refusal(
                element,
                f"the stoichiometry of {name} must come to a whole number of molecules, up to "
                f"{MAX_COEFFICIENT}, got {step:g}. Rescale the reaction and its law.",
            )
    left, right = (tuple((k, round(v)) for k, v in total.items() if v) for total in totals)
    return left, right


def _stoichiometry(reference: libsbml.SpeciesReference, symbols: Symbols) -> float:
    if reference.isSetStoichiometryMath():
        expr = expression(reference.getStoichiometryMath(), symbols.running)
    elif reference.getId():
        expr = symbols.running(reference.getId())
    else:
        expr = Number(reference.getStoichiometry())
    value = symbols.constant(expr, reference, "stoichiometry") / reference.getDenominator()
    if math.isnan(value):
        raise refusal(reference, f"{reference.getSpecies()} has no stoichiometry; give it one.")
    return value
