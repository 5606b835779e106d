"""What each identifier of an SBML model means, in terms of counts and parameters."""

import functools
import math

import numpy as np

from saltus.errors import ModelError, warn
from saltus.network.evaluate import evaluate
from saltus.network.expression import Expr, Name, Number, Time, call, names_in, rewrite, uses_time
from saltus.network.sbml.document import libsbml, name_of, refusal
from saltus.network.sbml.mathml import ONE, ZERO, Lookup, expression, over, times
from saltus.network.sbml.notation import unused_name

AVOGADRO = 6.02214076e23
ADVICE = (
    "Pass counts_per_unit= to from_sbml: the number of molecules in one unit of the file's "
    "amounts, such as 6.022e14 for nanomoles, or 1 to take its numbers as they are."
)

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": 6.02214179e23}


class Units:
    """How many molecules there are in a unit of substance."""

    def __init__(self, model: libsbml.Model, counts_per_unit: float | None) -> None:
        self.model, self.given = model, counts_per_unit

    def of_species(self, species: libsbml.Species) -> float:
        """Amounts whose units the file does not declare are counts."""
        return self._molecules(self._substance(species), species) or 1.0

    def of_extent(self, reaction: libsbml.Reaction) -> float | None:
        """Firings in one unit of the reaction's extent, if the file says."""
        return self._molecules(self.model.getExtentUnits(), reaction)

    def only_implied(self, species: libsbml.Species) -> bool:
        """Whether `species` is in moles for no better reason than that Level 2 defaults to them."""
        defined = self.model.getUnitDefinition("substance") is not None
        return self.given is None and self._substance(species) == "substance" and not defined

    def _substance(self, species: libsbml.Species) -> str:
        default = "substance" if self.model.getLevel() == 2 else self.model.getSubstanceUnits()
        return species.getSubstanceUnits() or default

    def _molecules(self, unit: str, user: libsbml.SBase) -> float | None:
        if self.given is not None or not unit:
            return self.given
        definition = self.model.getUnitDefinition(unit)
        if definition is None:
            parts = [("mole" if unit == "substance" else unit, 1.0, 1.0)]
        else:
            parts = [
                (
                    libsbml.UnitKind_toString(part.getKind()),
                    part.getMultiplier() * 10.0 ** part.getScale(),
                    part.getExponentAsDouble(),
                )
                for part in definition.getListOfUnits()
            ]
        power_of_amount = sum(power for kind, _, power in parts if kind in ("mole", "item"))
        if power_of_amount not in (0, 1) or not all(
            kind in _MOLECULES and 0 < size < math.inf for kind, size, _ in parts
        ):
            raise refusal(user, f"its unit {unit!r} is not a number of molecules. {ADVICE}")
        return math.prod((_MOLECULES[kind] * size) ** power for kind, size, power in parts)


class Symbols:
    """`running(id)` is the value of an identifier during a run, and `initial(id)` at its start.

    Both are in the file's own units. Looking up an identifier adds what it needs to `params`.
    """

    def __init__(self, model: libsbml.Model, units: Units) -> None:
        self.units = units
        reactions = list(model.getListOfReactions())
        references = [
            s for r in reactions for s in (*r.getListOfReactants(), *r.getListOfProducts())
        ]
        lists = model.getListOfParameters(), model.getListOfCompartments(), model.getListOfSpecies()
        everything = [*(e for each in lists for e in each), *reactions, *references]
        self.elements = {e.getId(): e for e in everything if e.getId()}
        self.rules = {r.getVariable(): r for r in model.getListOfRules() if r.isSetMath()}
        assignments = model.getListOfInitialAssignments()
        self.assignments = {a.getSymbol(): a for a in assignments if a.isSetMath()}
        self.set_by_events = {
            name_of(self.elements[assignment.getVariable()])
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.params: dict[str, float] = {}
        self.fixed: set[str] = set()
        """Parameters that a stoichiometry or a priority was computed from, and so cannot vary."""
        self._taken = {name_of(element) for element in self.elements.values()}
        self.running: Lookup = functools.cache(self._running)
        self.initial: Lookup = functools.cache(self._initial)
        self._local_names = functools.cache(self._name_locals)

    def law(self, reaction: libsbml.Reaction, lookup: Lookup) -> Expr:
        local = self._local_names(reaction.getId())
        return expression(reaction.getKineticLaw(), lambda id: local.get(id) or lookup(id))

    def size(self, species: libsbml.Species, lookup: Lookup) -> Expr:
        """What the amount of `species` is divided by where the math names it."""
        compartment = self.elements[species.getCompartment()]
        # A point has no size in Level 2. In Level 3 it may, and then it is like any compartment.
        point = compartment.getSpatialDimensionsAsDouble() == 0
        sizeless = point and (compartment.getLevel() < 3 or not self.has_value(compartment))
        return (
            ONE if sizeless or species.getHasOnlySubstanceUnits() else lookup(compartment.getId())
        )

    def amount(self, species: libsbml.Species, value: Expr, lookup: Lookup) -> Expr:
        """The amount of `species` when its identifier has `value`."""
        return times(value, self.size(species, lookup))

    def count(self, species: libsbml.Species, amount: Expr) -> Expr:
        """`amount` in molecules, to the nearest one if the units had to be converted."""
        if (scale := self.units.of_species(species)) == 1:
            return amount
        count = call("floor", call("+", times(amount, Number(scale)), Number(0.5)))
        return count if names_in(count) or uses_time(count) else Number(self.value(count))

    def initial_amount(self, species: libsbml.Species) -> Expr:
        if species.getId() in self.assignments:
            return self.amount(species, self.initial(species.getId()), self.initial)
        if species.isSetInitialAmount():
            return Number(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise refusal(species, "it has no initial amount or concentration; give it one.")
        if species.getInitialConcentration() == 0:
            return ZERO
        size = self.initial(species.getCompartment())
        return times(Number(species.getInitialConcentration()), size)

    def value(self, expr: Expr) -> float:
        """`expr` at the default parameters."""
        return float(evaluate(expr, self.params, xp=np))

    def is_constant(self, expr: Expr) -> bool:
        steady = all(n in self.params and n not in self.set_by_events for n in names_in(expr))
        return steady and not uses_time(expr)

    def constant(self, expr: Expr, user: libsbml.SBase, what: str) -> float:
        """`expr` as a number that is built into the network."""
        if not self.is_constant(expr):
            raise refusal(user, f"a {what} that changes during a run is not supported.")
        self.fixed.update(names_in(expr))
        return self.value(expr)

    def new_parameter(self, name: str) -> str:
        """Add a parameter of value zero, under `name` if that is free."""
        name = unused_name(name, self._taken)
        self._taken.add(name)
        self.params[name] = 0.0
        return name

    def has_value(self, element: libsbml.SBase) -> bool:
        defined = element.getId() in self.rules or element.getId() in self.assignments
        return defined or not math.isnan(_written_value(element))

    def _element(self, id: str) -> libsbml.SBase:
        if id not in self.elements:
            raise ModelError(f"the SBML's math uses {id!r}, which the model does not define.")
        return self.elements[id]

    def _running(self, id: str) -> Expr:
        element = self._element(id)
        if id in self.rules:
            return expression(self.rules[id], self.running)
        if element.getElementName() == "reaction":
            return self.law(element, self.running)
        if element.getElementName() != "species":
            return self.initial(id)
        amount = over(Name(name_of(element)), Number(self.units.of_species(element)))
        return over(amount, self.size(element, self.running))

    def _initial(self, id: str) -> Expr:
        element = self._element(id)
        kind, definition = element.getElementName(), self.rules.get(id, self.assignments.get(id))
        if kind == "reaction":
            return _at_time_zero(self.law(element, self.initial))
        if definition is not None:
            expr = _at_time_zero(expression(definition, self.initial))
            return expr if id in self.rules or kind == "species" else self._assigned(element, expr)
        if kind == "species":
            return over(self.initial_amount(element), self.size(element, self.initial))
        return self._parameter(element, name_of(element), _written_value(element))

    def _assigned(self, element: libsbml.SBase, expr: Expr) -> Expr:
        """Where it can, an initial assignment stays a formula, and so follows `params=`."""
        name, sources = name_of(element), names_in(expr)
        if sources and self.set_by_events.isdisjoint([name, *sources]):
            return expr
        if sources:
            warn(
                f"{name} was computed once, from the file's {', '.join(sources)}, because events "
                f"change one of them. If you override those in params=, override {name} too."
            )
        return self._parameter(element, name, self.value(expr))

    def _parameter(self, element: libsbml.SBase, name: str, value: float) -> Expr:
        if math.isnan(value):
            what = "size" if element.getElementName() == "compartment" else "value"
            raise refusal(element, f"the model uses its {what}, but it has none; give it one.")
        self.params[name] = value
        return Name(name)

    def _name_locals(self, reaction_id: str) -> dict[str, Expr]:
        law, names = self.elements[reaction_id].getKineticLaw(), {}
        for local in (law.getParameter(i) for i in range(law.getNumParameters())):
            name = self.new_parameter(f"{reaction_id}_{local.getId()}")
            names[local.getId()] = self._parameter(local, name, _written_value(local))
        return names


def _at_time_zero(expr: Expr) -> Expr:
    return rewrite(expr, lambda node: ZERO if isinstance(node, Time) else None)


def _written_value(element: libsbml.SBase) -> float:
    """The number in the element's own attribute, or NaN."""
    if element.getElementName() == "speciesReference":
        return element.getStoichiometry()
    if element.getElementName() == "compartment":
        return element.getSize() if element.isSetSize() else math.nan
    return element.getValue() if element.isSetValue() else math.nan
