"""The right of a formula, as a list of terms in R's order."""

from ..errors import InputError
from ..expressions import Node, parse_expression

MAX_TERMS = 200
Term = tuple[Node, ...]

_INSTEAD = {
    ".": "write out the columns, as in a + b + c",
    "/": "write a + a:b for nesting, or I(a / b) for a ratio",
    "%in%": 'write a:b for nesting, or I(a %in% c("x", "y")) for a condition',
    "|": "random effects are not supported; give `cluster` for robust errors, or put a condition in I()",
    "^": "write I(x^2) for a square, or (a + b)^2 for interactions",
}


def sides(formula: str) -> tuple[Node | None, Node]:
    tree = parse_expression(formula)
    if not tree.is_sign("~"):
        raise InputError(f"{formula!r} is no formula; write it as y ~ a + b")
    return tree.parts[0] if tree.parts[1:] else None, tree.parts[-1]


def terms_of(right: Node) -> list[Term]:
    order = {node: place for place, node in reversed(list(enumerate(right.walk())))}
    return [tuple(sorted(each, key=order.__getitem__)) for each in _expand(right)]


def _expand(node: Node) -> list[frozenset[Node]]:
    if node == Node("number", "0") or (node.is_sign("-") and node.parts[-1] == Node("number", "1")):
        raise InputError("a model without an intercept (- 1 or + 0) is not supported; leave the intercept in")
    if node == Node("number", "1"):
        return []
    if node.kind in ("name", "call") and node.word != ".":
        return [frozenset([node])]
    if node.is_sign("("):
        return _expand(node.parts[0])
    if node.is_sign("-"):
        *kept, removed = map(_expand, node.parts)
        return [term for terms in kept for term in terms if term not in removed]
    if node.is_sign("+", "*", ":"):
        left, right = map(_expand, node.parts)
        both = [a | b for a in left for b in right]
        return _distinct({"+": left + right, ":": both, "*": left + right + both}[node.word], node)
    if node.is_sign("^") and node.parts[1].word.isdigit() and len(base := _expand(node.parts[0])) > 1:
        terms = base
        for _ in range(min(int(node.parts[1].word), len(base)) - 1):
            terms = _distinct([a | b for a in base for b in terms], node)
        return terms
    instead = _INSTEAD.get(
        node.word, "join terms with + - * : and ^, and put arithmetic or conditions in I()"
    )
    raise InputError(f"{node} cannot be a term; {instead}")


def _distinct(terms: list[frozenset[Node]], node: Node) -> list[frozenset[Node]]:
    if len(distinct := list(dict.fromkeys(terms))) > MAX_TERMS:
        raise InputError(f"{node} cannot be a term, as it stands for over {MAX_TERMS}; drop some")
    return distinct
