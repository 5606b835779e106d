"""States in which the network keeps jumping, but a stopping condition can no longer come true."""

from collections.abc import Iterable

from saltus.network.expression import Call, Expr, Name, Number, call, names_in, uses_time
from saltus.network.network import Network
from saltus.network.reaction import Reaction

_MAX_REACTIONS = 200


def dead_ends(network: Network, conditions: Iterable[Expr]) -> Expr:
    """A condition: some species have died out for good, and with them all that could matter.

    An epidemic that is over while births and deaths go on is the usual case.
    """
    conditions, never = list(conditions), Number(0.0)
    if network.events or len(network.reactions) > _MAX_REACTIONS or any(map(uses_time, conditions)):
        return never
    watched = {name for condition in conditions for name in names_in(condition)}
    needs = {reaction: _needed(reaction, network) for reaction in network.reactions}
    cases: dict[Expr, None] = {}
    for species in network.species:
        gone = _lasting_absence(species, needs)
        alive = [reaction for reaction, needed in needs.items() if set(gone).isdisjoint(needed)]
        # With no reaction left alive the path stops by itself, and needs no test at every jump.
        if gone and alive and all(watched.isdisjoint(reaction.change) for reaction in alive):
            total = call("+", *map(Name, sorted(gone)))
            cases[call("==", total, Number(0.0))] = None
    return call("or", *cases) if cases else never


def _needed(reaction: Reaction, network: Network) -> list[str]:
    """Species without which the reaction cannot fire."""
    consumed = [name for name, step in reaction.change.items() if step < 0]
    reactants = [name for name, _ in reaction.reactants] if reaction.mass_action else []
    factors = [name for name in _factors(reaction.rate) if name in network.species_index]
    return [*consumed, *reactants, *factors]


def _factors(expr: Expr) -> list[str]:
    if isinstance(expr, Call) and expr.op in ("*", "/"):
        return [
            name for arg in expr.args[: 1 if expr.op == "/" else None] for name in _factors(arg)
        ]
    return [expr.name] if isinstance(expr, Name) else []


def _lasting_absence(species: str, needs: dict[Reaction, list[str]]) -> list[str]:
    """A set with `species` in it that nothing can make once it is gone (a siphon), or []."""
    gone = [species]
    for member in gone:  # the list grows as it is read
        for reaction, needed in needs.items():
            if reaction.change.get(member, 0) > 0 and set(gone).isdisjoint(needed):
                if not needed:
                    return []
                # A catalyst, such as the infectious, is likelier to vanish than what it converts.
                gone.append(max(needed, key=lambda name: reaction.change.get(name, 0)))
    return gone
