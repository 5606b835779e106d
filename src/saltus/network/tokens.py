"""Cutting model text into tokens that remember where they stood."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from saltus.errors import ModelError

# What word processors and web pages make of the symbols that people type.
_SPELLINGS = {
    **dict.fromkeys(("→", "⟶", "-->", "−>", "–>"), "->"),
    **dict.fromkeys(("↔", "⇌", "⇄", "⟷", "<-->"), "<->"),
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("×·⋅", "*"),
    **{"**": "^", "≤": "<=", "≥": ">=", "≠": "!="},
}
_SYMBOLS = (*_SPELLINGS, "<->", "->", "<=", ">=", "==", "!=", *"+-*/^()<>,:;@∅")
_TOKEN = re.compile(
    r"(?P<skip>[\s\u200b-\u200d\u2060\ufeff]+|#.*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    r"|(?P<quoted>`[^`]+`)"
    rf"|(?P<symbol>{'|'.join(map(re.escape, sorted(_SYMBOLS, key=len, reverse=True)))})"
)


class Token(NamedTuple):
    kind: str  # number, name, quoted, symbol or end
    text: str
    line: int
    column: int


class Tokens:
    """A cursor over the tokens of `text`. Each line closes with a token of kind "end"."""

    def __init__(self, text: str, context: str = "") -> None:
        self._context = f"{context}: " if context else ""
        self._lines = text.splitlines() or [""]
        self._tokens = [
            token for number, line in enumerate(self._lines, 1) for token in self._cut(line, number)
        ]
        self._position = 0

    def _cut(self, line: str, number: int) -> Iterator[Token]:
        start = 0
        while start < len(line):
            if match := _TOKEN.match(line, start):
                kind, text, end = str(match.lastgroup), match.group(), match.end()
            elif line[start].isidentifier():
                end = start + 1
                while end < len(line) and f"_{line[end]}".isidentifier() and line[end] != "·":
                    end += 1
                kind, text = "name", line[start:end]
            else:
                hint = "; to compare, write ==" if line[start] == "=" else ""
                stray = Token("symbol", line[start], number, start + 1)
                raise self.error(f"unexpected character {line[start]!r}{hint}", stray)
            if kind != "skip":
                yield Token(kind, _SPELLINGS.get(text, text).strip("`"), number, start + 1)
            start = end
        yield Token("end", "", number, len(line) + 1)

    @property
    def exhausted(self) -> bool:
        return self._position >= len(self._tokens)

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._position += 1
        return token

    def at(self, *texts: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind != "quoted" and token.text in texts

    def accept(self, *texts: str) -> Token | None:
        return self.take() if self.at(*texts) else None

    def expect(self, text: str, purpose: str) -> None:
        if not self.accept(text):
            raise self.expected(f"{text!r} {purpose}")

    def expected(self, what: str) -> ModelError:
        token = self.peek()
        found = "the end of the line" if token.kind == "end" else repr(token.text)
        return self.error(f"expected {what}, found {found}", token)

    def error(self, message: str, token: Token) -> ModelError:
        start = max(0, token.column - 60)
        excerpt = self._lines[token.line - 1][start : start + 100].replace("\t", " ")
        return ModelError(
            f"{self._context}line {token.line}, column {token.column}: {message}\n"
            f"    {excerpt}\n    {' ' * (token.column - 1 - start)}^"
        )
