"""The reaction syntax: `label: A + 2 B -> C @ rate`."""

import re
from collections.abc import Collection

from saltus.network.expression import Expr
from saltus.network.parser import read_expression
from saltus.network.reaction import Reaction, Side
from saltus.network.tokens import Token, Tokens

MAX_COEFFICIENT = 2**31 - 1
MAX_ORDER = 100
"""The most molecules that one mass-action reaction may consume: each is a factor in its rate."""


def parse_reactions(text: str, other_names: Collection[str]) -> tuple[list[Reaction], list[str]]:
    """The reactions in `text`, and their species in order of appearance."""
    # A rate may use a species that only a later reaction introduces, hence two passes.
    species: dict[str, None] = {}
    tokens = Tokens(text)
    while _skip_separators(tokens):
        _, left, _, right = _read_equation(tokens)
        species |= dict.fromkeys(name for name, _ in left + right)
        while not _at_separator(tokens):
            tokens.take()

    known = {**species, **dict.fromkeys(other_names)}
    reactions = []
    tokens = Tokens(text)
    while _skip_separators(tokens):
        label, left, reversible, right = _read_equation(tokens)
        reactions.append(Reaction(left, right, *_read_rate(tokens, known, left), label))
        if reversible:
            tokens.expect(",", "and a second rate for the reverse reaction")
            reverse_label = label and f"{label}_reverse"
            reactions.append(
                Reaction(right, left, *_read_rate(tokens, known, right), reverse_label)
            )
        if not _at_separator(tokens):
            hint = " (two rates need <->)" if tokens.at(",") and not reversible else ""
            raise tokens.expected(f"an operator or the end of the reaction{hint}")
    return reactions, list(species)


def _at_separator(tokens: Tokens) -> bool:
    return tokens.peek().kind == "end" or tokens.at(";")


def _skip_separators(tokens: Tokens) -> bool:
    while not tokens.exhausted and _at_separator(tokens):
        tokens.take()
    return not tokens.exhausted


def _read_equation(tokens: Tokens) -> tuple[str | None, Side, bool, Side]:
    label = None
    if tokens.peek().kind in ("name", "quoted") and tokens.at(":", ahead=1):
        label = tokens.take().text
        tokens.take()
    left = _read_side(tokens)
    if not (arrow := tokens.accept("->", "<->")):
        raise tokens.expected("'+', '->' or '<->'")
    right = _read_side(tokens)
    if not left and not right:
        raise tokens.error("a reaction needs a species on at least one side", arrow)
    tokens.expect("@", "and a rate")
    return label, left, arrow.text == "<->", right


def _read_side(tokens: Tokens) -> Side:
    ends = ("->", "<->", "@")
    if tokens.at(*ends) or (tokens.at(*ends, ahead=1) and tokens.accept("0", "∅")):
        return ()
    side: dict[str, int] = {}
    while True:
        for name, count in _read_terms(tokens):
            side[name] = side.get(name, 0) + count
        if not tokens.accept("+"):
            return tuple(side.items())


def _read_terms(tokens: Tokens) -> list[tuple[str, int]]:
    if tokens.peek().kind != "number":
        return [(_read_species(tokens), 1)]
    number = tokens.take()
    # On a side, 2E1 is two of E1 and 2E+3X is 2 E + 3 X, although both look like one number.
    if match := re.fullmatch(r"([0-9]+)([eE])(\+?)([0-9]+)", number.text):
        count, letter, plus, digits = match.groups()
        if plus:
            second = (_read_species(tokens), _coefficient(tokens, digits, number))
            return [(letter, _coefficient(tokens, count, number)), second]
        following = tokens.peek()
        joined = following.kind == "name" and following.column == number.column + len(number.text)
        name = letter + digits + (tokens.take().text if joined else "")
        return [(name, _coefficient(tokens, count, number))]
    count = _coefficient(tokens, number.text, number)
    tokens.accept("*")
    return [(_read_species(tokens), count)]


def _coefficient(tokens: Tokens, text: str, token: Token) -> int:
    if not (text.isdigit() and len(text) <= 10 and 0 < int(text) <= MAX_COEFFICIENT):
        message = f"a coefficient must be a whole number from 1 to {MAX_COEFFICIENT}, got {text}"
        raise tokens.error(message, token)
    return int(text)


def _read_species(tokens: Tokens) -> str:
    if tokens.peek().kind not in ("name", "quoted"):
        raise tokens.expected("a species")
    if tokens.at("t"):
        raise tokens.error("t is the time; give the species another name", tokens.peek())
    return tokens.take().text


def _read_rate(tokens: Tokens, known: Collection[str], reactants: Side) -> tuple[Expr, bool]:
    if tokens.at("propensity") and tokens.at("(", ahead=1):
        tokens.take(), tokens.take()
        rate = read_expression(tokens, known)
        tokens.expect(")", "to close propensity(")
        if not (_at_separator(tokens) or tokens.at(",")):
            raise tokens.expected("nothing more: propensity(...) must hold the whole rate")
        return rate, False
    if sum(count for _, count in reactants) > MAX_ORDER:
        message = f"mass action takes at most {MAX_ORDER} reactants; use propensity(...)"
        raise tokens.error(message, tokens.peek())
    return read_expression(tokens, known), True
