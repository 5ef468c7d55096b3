"""Expressions in R's notation. They may come from another party: they are parsed here, and never executed."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError

MAX_TOKENS = 300
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|\.|`[^`]+`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>\*\*|[=!<>]=|%[^%\s]*%|&&|\|\||::|[-+*/^:~(),=<>|&!$\[]))"""
)
_BINDING = {"=": 1, "~": 2, "|": 3, "&": 4, **dict.fromkeys(["==", "!=", "<", ">", "<=", ">="], 6)}
_BINDING |= {"+": 7, "-": 7, "*": 8, "/": 8, "%in%": 9, ":": 10, "^": 12}
_PREFIXES = {"~": 2, "!": 5, "-": 11}
_INSTEAD = {
    "&&": "write &",
    "||": "write |",
    "$": "write the column's name alone",
    "[": "write the column's name alone, and choose rows with `subset`",
    "::": "write the function's name alone",
    ",": "weights are not supported, and `subset` and `family` are options of their own",
}
_OPERATIONS: dict[tuple[str, int], Callable[..., Any]] = {
    ("+", 2): np.add,
    ("-", 2): np.subtract,
    ("*", 2): np.multiply,
    ("/", 2): np.divide,
    ("^", 2): np.power,
    ("-", 1): np.negative,
    ("(", 1): np.positive,
    ("I", 1): np.positive,
    ("pmin", 2): np.minimum,
    ("pmax", 2): np.maximum,
    **{(name, 1): getattr(np, name) for name in ("abs", "exp", "log", "log10", "log1p", "log2", "sqrt")},
}


@dataclass(frozen=True)
class Node:
    kind: str
    """One of number, name, text, sign and call."""
    word: str
    parts: tuple["Node", ...] = ()

    def __str__(self) -> str:
        """As R prints it."""
        if self.kind == "call" or (self.word == "(" and self.kind == "sign"):
            return f"{self.word * (self.kind == 'call')}({', '.join(map(str, self.parts))})"
        if len(self.parts) == 2:
            return (self.word if self.word in "^:/" else f" {self.word} ").join(map(str, self.parts))
        return f'"{self.word}"' if self.kind == "text" else self.word + "".join(map(str, self.parts))

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self) -> list[str]:
        return list(dict.fromkeys(each.word for each in self.walk() if each.kind == "name"))

    def evaluate(self, column: Callable[[str], Any]) -> Any:
        """Arithmetic alone. What has no finite value, such as log(0), comes out as NaN."""
        if self.kind == "name":
            return column(self.word)
        if self.kind == "number":
            return np.float64(self.word)
        return self.operation()(*(part.evaluate(column) for part in self.parts))

    def operation(self) -> Callable[..., Any]:
        """What this sign or function does to the values of its parts."""
        if self.kind == "text" or (operation := _OPERATIONS.get((self.word, len(self.parts)))) is None:
            functions = ", ".join(sorted(name for name, _ in _OPERATIONS if name.isalnum()))
            raise InputError(f"{self} is not allowed; use columns, numbers, + - * / ^ and {functions}")

        def finite(*parts: Any) -> Any:
            with np.errstate(all="ignore"):
                result = operation(*parts)
            return np.where(np.isfinite(result), result, np.nan)

        return finite

    def is_sign(self, *words: str) -> bool:
        return self.kind == "sign" and self.word in words

    def is_call(self, *words: str) -> bool:
        return self.kind == "call" and self.word in words


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.expression(0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, tokens, at = text, list[Node](), 0
        while text[at:].strip():
            if not (found := _TOKEN.match(text, at)) or len(tokens) == MAX_TOKENS:
                raise self._error(text[at:].strip()[:20])
            kind, at = str(found.lastgroup), found.end()
            word = found[kind][1:-1] if found[kind][0] in "`\"'" else found[kind].replace("**", "^")
            tokens.append(Node(kind, word))
        self._left = [Node("sign", ""), *reversed(tokens)]

    def expression(self, least: int) -> Node:
        tree = self._operand()
        while (ahead := self._left[-1]).kind == "sign" and _BINDING.get(ahead.word, 0) > least:
            sign = self._left.pop().word
            tree = Node("sign", sign, (tree, self.expression(_BINDING[sign] - (sign == "^"))))
        return tree

    def expect(self, sign: str) -> None:
        if not self._takes(sign):
            raise self._error(self._left[-1].word)

    def _takes(self, sign: str) -> bool:
        return self._left[-1] == Node("sign", sign) and bool(self._left.pop())

    def _operand(self) -> Node:
        for sign, binding in _PREFIXES.items():
            if self._takes(sign):
                return Node("sign", sign, (self.expression(binding),))
        if self._takes("("):
            inner = self.expression(0)
            self.expect(")")
            return Node("sign", "(", (inner,))
        if self._left[-1].kind == "sign":
            raise self._error(self._left[-1].word)
        token = self._left.pop()
        if token.kind != "name" or not self._takes("("):
            return token
        arguments = [self.expression(0)]
        while self._takes(","):
            arguments.append(self.expression(0))
        self.expect(")")
        return Node("call", token.word, tuple(arguments))

    def _error(self, word: str) -> InputError:
        place = f"at {word!r}" if word else "at its end"
        otherwise = "close each bracket" if word in ("", ")") else "put unusual names in `backticks`"
        remedy = "of R's %...% signs only %in% is supported" if word[:1] == "%" else otherwise
        return InputError(f"{self._text[:200]!r} cannot be read {place}; {_INSTEAD.get(word, remedy)}")
