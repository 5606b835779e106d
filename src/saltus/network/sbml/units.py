"""How many molecules there are in a unit of substance."""

import math
from typing import Any

from saltus.network.sbml.document import libsbml, refusal

AVOGADRO = 6.02214076e23
ADVICE = (
    "Pass counts_per_unit= to from_sbml: the number of molecules in one unit of the file's "
    "amounts, such as 6.022e14 for nanomoles, or 1 to take its numbers as they are."
)

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": 6.02214179e23}


class Units:
    def __init__(self, model: Any, counts_per_unit: float | None) -> None:
        self.model, self.given = model, counts_per_unit

    def of_species(self, species: Any) -> float:
        """Amounts whose units the file does not declare are counts."""
        return self._molecules(self._substance(species), species) or 1.0

    def of_extent(self, reaction: Any) -> float | None:
        """Firings in one unit of the reaction's extent, if the file says."""
        return self._molecules(self.model.getExtentUnits(), reaction)

    def only_implied(self, species: Any) -> bool:
        """Whether `species` is in moles for no better reason than that Level 2 defaults to them."""
        defined = self.model.getUnitDefinition("substance") is not None
        return self.given is None and self._substance(species) == "substance" and not defined

    def _substance(self, species: Any) -> str:
        default = "substance" if self.model.getLevel() == 2 else self.model.getSubstanceUnits()
        return species.getSubstanceUnits() or default

    def _molecules(self, unit: str, user: Any) -> float | None:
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
