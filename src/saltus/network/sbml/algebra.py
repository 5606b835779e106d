"""The little algebra that it takes to rescale a kinetic law and to see its form."""

from collections.abc import Iterable

from saltus.network.evaluate import whole_exponent
from saltus.network.expression import Call, Expr, Number, call

ZERO, ONE = Number(0.0), Number(1.0)


def joined(op: str, args: Iterable[Expr], empty: Expr) -> Expr:
    args = tuple(args)
    return Call(op, args) if len(args) > 1 else args[0] if args else empty


def times(*factors: Expr) -> Expr:
    return joined("*", (factor for factor in factors if factor != ONE), ONE)


def over(numerator: Expr, denominator: Expr) -> Expr:
    return numerator if denominator == ONE else call("/", numerator, denominator)


def minus(left: Expr, right: Expr) -> Expr:
    return call("+", left, call("neg", right))


def factors_of(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """What `expr` multiplies and what it divides by, without the factors that cancel."""
    above: list[Expr] = []
    below: list[Expr] = []

    def collect(node: Expr, upper: list[Expr], lower: list[Expr]) -> None:
        match node:
            case Call("*", args):
                for arg in args:
                    collect(arg, upper, lower)
            case Call("/", (numerator, denominator)):
                collect(numerator, upper, lower)
                collect(denominator, lower, upper)
            case Call("^", (base, _)) if (power := whole_exponent(node)) in (1, 2, 3, 4):
                for _ in range(power or 0):
                    collect(base, upper, lower)
            case _:
                upper.append(node)

    collect(expr, above, below)
    for factor in list(below):
        if factor in above and factor != ZERO:
            above.remove(factor)
            below.remove(factor)
    return above, below


def from_factors(above: Iterable[Expr], below: Iterable[Expr]) -> Expr:
    return over(times(*above), times(*below))
