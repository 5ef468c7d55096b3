"""The arguments of R's functions, and what to write for the functions that are not supported."""

import numpy as np

from ..errors import InputError
from ..expressions import Node

SPLINE = "ns(x, knots = c(50, 70), Boundary.knots = c(20, 95))"
_INSTEAD = {
    ("bs", "rcs", "s", "pspline", "lsp", "te", "fp"): f"write a natural spline, as in {SPLINE}",
    ("scale", "mean", "sd", "median", "quantile", "min", "max", "rank"): (
        "no number may come from the data, so state it, as in I((age - 60) / 10)"
    ),
    ("cluster", "frailty"): "give the column as the analysis's `cluster`",
    ("weights",): "every row counts once; for exposure, write offset(log(years))",
    ("tt",): "for an effect that changes with time, split the rows and write Surv(start, stop, status)",
    ("cbind",): "give one row for each patient, with an outcome of 0 or 1",
    ("ifelse", "if_else", "case_when"): "write a condition, as in I(x > 2), or cut(x, c(0, 2, 5))",
    ("interaction",): "write a:b",
    ("is.na", "complete.cases", "addNA"): "gaps are imputed, and the complete cases are fitted beside them",
    ("as.numeric", "as.integer"): 'declare the column as numeric, or name a level, as in I(sex == "male")',
    ("ordered", "C"): "write factor(x), whose levels are each compared with the first",
    ("round", "floor", "ceiling"): "write cut(x, c(0, 10, 20))",
    ("strata", "offset", "factor", "as.factor", "relevel", "cut", "poly", "ns"): "make it a term of its own",
    ("Surv",): "put it on the left, with the family cox or km",
}


def refuse_unsupported(expression: Node) -> None:
    for node in expression.walk():
        for names, instead in _INSTEAD.items():
            if node.is_call(*names):
                raise InputError(f"{node.word}() is not supported in {expression}; {instead}")


def arguments(call: Node, *names: str) -> dict[str, Node]:
    """Matched as R does: by name, and the rest in order. The first is required."""
    given = {each.parts[0].word: each.parts[1] for each in call.parts if each.is_sign("=")}
    rest, free = [each for each in call.parts if not each.is_sign("=")], [n for n in names if n not in given]
    unknown = [name for name in given if name not in names] + list(map(str, rest[len(free) :]))
    given |= dict(zip(free, rest, strict=False))
    if unknown or names[0] not in given or len(given) < len(call.parts):
        what = f"the argument {unknown[0]!r}" if unknown else "these arguments"
        raise InputError(f"{call.word}() is not supported with {what}; it takes {', '.join(names)}")
    return given


def listed(node: Node) -> list[Node]:
    """The members of c(...) or of a range such as 1:3, or the one value."""
    if node.is_sign(":") and all(each.word.isdigit() and len(each.word) < 4 for each in node.parts):
        first, last = (int(each.word) for each in node.parts)
        step = 1 if first <= last else -1
        return [Node("number", str(k)) for k in range(first, last + step, step)]
    return list(node.parts) if node.is_call("c") else [node]


def stated_numbers(node: Node | None, otherwise: str) -> list[float]:
    """`otherwise` is the refusal where they are absent, or would come from the data."""
    if node is None or set(node.names()) - {"Inf"}:
        raise InputError(otherwise)
    ends = {"Inf": np.inf, "-Inf": -np.inf}
    return [ends.get(str(each)) or float(each.evaluate(ends.__getitem__)) for each in listed(node)]


def stated_truth(node: Node | None, *, default: bool) -> bool:
    if node is not None and node.word not in ("TRUE", "T", "FALSE", "F"):
        raise InputError(f"{node} must be TRUE or FALSE")
    return default if node is None else node.word[0] == "T"
