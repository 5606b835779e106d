"""Text to expression tree, by precedence climbing. Nothing is ever passed to `eval`."""

import itertools
import math
import numbers
from collections.abc import Collection

from saltus.errors import ModelError, unknown_name
from saltus.network.expression import (
    COMPARISONS,
    FUNCTIONS,
    MAX_DEPTH,
    MAX_NESTING,
    Call,
    Expr,
    Name,
    Number,
    Time,
    call,
    depth,
)
from saltus.network.tokens import Token, Tokens

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_LEVEL = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
_LEVEL |= dict.fromkeys(COMPARISONS, _COMPARE)
_TOO_DEEP = f"the expression is nested more than {MAX_NESTING} levels deep; simplify it"


def parse_expression(source: object, known: Collection[str], context: str) -> Expr:
    """A number, or text that may use the names in `known`. `context` opens any error message."""
    if isinstance(source, Number | Name | Time | Call):
        return source
    if isinstance(source, numbers.Real) or getattr(source, "shape", None) == ():
        return Number(float(source))  # type: ignore[arg-type]
    if not isinstance(source, str):
        raise ModelError(f"{context} must be a number or an expression as text, got {source!r}.")
    tokens = Tokens(" ".join(source.splitlines()), context)
    expr = read_expression(tokens, known)
    if tokens.peek().kind != "end":
        raise tokens.expected("an operator")
    return expr


def read_expression(tokens: Tokens, known: Collection[str]) -> Expr:
    """Read one expression, and leave the cursor on the first token after it."""
    first = tokens.peek()
    expr = _Parser(tokens, known).expression(_OR, 0)
    if depth(expr) > MAX_DEPTH:
        raise tokens.error(_TOO_DEEP, first)
    return expr


class _Parser:
    def __init__(self, tokens: Tokens, known: Collection[str]) -> None:
        self.tokens, self.known = tokens, known

    def level(self) -> int:
        return _LEVEL[self.tokens.peek().text] if self.tokens.at(*_LEVEL) else -1

    def expression(self, loosest: int, nesting: int) -> Expr:
        if nesting > MAX_DEPTH:
            raise self.tokens.error(_TOO_DEEP, self.tokens.peek())
        left = self.operand(nesting + 1)
        while (level := self.level()) >= loosest:
            ops, operands = [], [left]
            while self.level() == level:
                ops.append(self.tokens.take().text)
                # An exponent may carry a sign, and groups to the right.
                operands.append(self.expression(min(level + 1, _SIGN), nesting + 1))
            left = _combine(level, ops, operands)
        return left

    def operand(self, nesting: int) -> Expr:
        tokens = self.tokens
        if sign := tokens.accept("-", "+"):
            value = self.expression(_SIGN, nesting)
            if sign.text == "+":
                return value
            return Number(-value.value) if isinstance(value, Number) else call("neg", value)
        if tokens.at("not") and not self.not_is_a_name():
            tokens.take()
            return call("not", self.expression(_NOT, nesting))
        if tokens.accept("("):
            inner = self.expression(_OR, nesting)
            tokens.expect(")", "to close the bracket")
            return inner
        if tokens.peek().kind == "number":
            return Number(float(tokens.take().text.replace("−", "-")))
        if tokens.peek().kind not in ("name", "quoted"):
            raise tokens.expected("a number, a name or '('")
        token = tokens.take()
        return self.function(token, nesting) if tokens.accept("(") else self.name(token)

    def not_is_a_name(self) -> bool:
        following = self.tokens.peek(1)
        return "not" in self.known and (
            following.kind == "end" or self.tokens.at(*_LEVEL, ")", ",", ";", ahead=1)
        )

    def name(self, token: Token) -> Expr:
        if token.kind == "name" and token.text == "t":
            return Time()
        if token.text in self.known:
            return Name(token.text)
        if token.text == "pi":
            return Number(math.pi)
        raise self.tokens.error(unknown_name(token.text, self.known), token)

    def function(self, token: Token, nesting: int) -> Expr:
        if token.text not in FUNCTIONS:
            raise self.tokens.error(unknown_name(token.text, FUNCTIONS, "function"), token)
        args = [self.expression(_OR, nesting)]
        while self.tokens.accept(","):
            args.append(self.expression(_OR, nesting))
        self.tokens.expect(")", f"to close {token.text}(")
        wanted = FUNCTIONS[token.text]
        if len(args) != wanted and (wanted is not None or len(args) < 2):
            message = f"{token.text} takes {wanted or 'two or more'} argument(s), got {len(args)}"
            raise self.tokens.error(message, token)
        return call(token.text, *args)


def _combine(level: int, ops: list[str], operands: list[Expr]) -> Expr:
    """One node for a run of operators of equal precedence."""
    first, *rest = operands
    if level == _COMPARE:
        tests = [Call(op, pair) for op, pair in zip(ops, itertools.pairwise(operands), strict=True)]
        return tests[0] if len(tests) == 1 else call("and", *tests)
    if level == _SUM:
        signed = (x if op == "+" else call("neg", x) for op, x in zip(ops, rest, strict=True))
        return call("+", first, *signed)
    if level != _PRODUCT:
        return call(ops[0], *operands)
    factors = [first]
    for op, operand in zip(ops, rest, strict=True):
        factors = [*factors, operand] if op == "*" else [call("/", _product(factors), operand)]
    return _product(factors)


def _product(factors: list[Expr]) -> Expr:
    return factors[0] if len(factors) == 1 else call("*", *factors)
