"""Formulas that formulaic would misread in silence, or could not expand in time."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from oedcone.errors import DesignError, SpecificationError
from oedcone.language.size_limits import check_parameters


class Names(NamedTuple):
    """What a formula mentions: as whole factors, in code, as functions, and inside C()."""

    factors: set[str]
    variables: set[str]
    functions: set[str]
    categorical: set[str]


def read_formula(formula: str) -> tuple[str, Names]:
    """The formula without a leading ~, and its names. Needs no data."""
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(formula, str) or not formula.strip():
        raise SpecificationError(f"A formula is a string such as 'x + I(x**2)': got {formula!r}.")
    check_parameters(formula.count("+") / 4)  # Too long even to split into tokens quickly.
    formula = formula.strip().removeprefix("~").strip()
    names = Names(set(), set(), set(), set())
    try:
        for token in tokenize(formula):
            kind = token.kind.value
            if kind == "operator" and "~" in token.token:
                raise SpecificationError(
                    f"A design needs no response: write {formula.partition('~')[2].strip()!r} in"
                    f" place of {formula!r}."
                )
            if kind == "operator" and "|" in token.token:
                raise SpecificationError(f"A formula has one part: remove the | from {formula!r}.")
            if kind == "name":
                names.factors.add(token.token)
            elif kind == "python":
                _read_code(token.token, names)
        count_terms(formula, 2)
    except (DesignError, RecursionError):
        raise
    except Exception as error:
        raise unreadable(formula, error) from None
    return formula, names


def unreadable(formula: str, error: Exception) -> SpecificationError:
    """formulaic's complaint, without its terminal colours."""
    reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).split("\n")[0]
    return SpecificationError(f"The formula {formula!r} cannot be used: {reason}")


def _read_code(code: str, names: Names) -> None:
    quoted = {f"_quoted{j}": name for j, name in enumerate(re.findall(r"`([^`]*)`", code))}
    slots = iter(quoted)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", lambda _: next(slots), code).strip())))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        meant = code.replace("^", "**")
        raise SpecificationError(f"In {code}, ^ is Python's exclusive or. Write {meant}.")
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    called = [call.func for call in calls]
    for node in nodes:
        if isinstance(node, ast.Name):
            kind = names.functions if any(node is f for f in called) else names.variables
            kind.add(quoted.get(node.id, node.id))
    for call in calls:
        function, first = ast.unparse(call.func), call.args[0] if call.args else None
        if function == "Q" and isinstance(first, ast.Constant):
            names.factors.add(str(first.value))
        if function == "C" and isinstance(first, ast.Name):
            names.categorical.add(quoted.get(first.id, first.id))


def count_terms(formula: str, columns: int) -> None:
    """Refuse powers that do nothing, and expansions past the limit, from the syntax tree."""
    from formulaic.parser import DefaultFormulaParser

    counts: dict[int, float] = {}
    for node in reversed(list(_nodes(DefaultFormulaParser().get_ast(formula)))):
        counts[id(node)] = _count(node, [counts[id(a)] for a in getattr(node, "args", ())], columns)
        check_parameters(counts[id(node)] / 2)  # Generous: repeated terms will merge.


def _nodes(root: Any) -> Iterator[Any]:
    waiting = [root]
    while waiting:
        yield (node := waiting.pop())
        waiting.extend(getattr(node, "args", ()))


def _count(node: Any, sizes: list[float], columns: int) -> float:
    if not hasattr(node, "operator"):
        return 1.0
    symbol, texts = node.operator.symbol, [getattr(a, "token", None) for a in node.args]
    if symbol == ".":
        return float(columns)
    if symbol in ("**", "^"):
        if sizes[0] == 1:
            base = texts[0] or "…"
            base = f"`{base}`" if " " in base and "(" not in base else base
            raise SpecificationError(
                f"In a formula, {base}{symbol}{texts[1]} means interactions of {base} with itself,"
                f" which is just {base}. For a power, write I({base}**{texts[1]})."
            )
        size, order = int(sizes[0]), min(int(texts[1] or 1), 64)
        terms = sum(math.comb(size, j) for j in range(1, order + 1))
        return max(float(terms), float(size) ** order / 50)  # formulaic visits every ordered tuple.
    if symbol in ("*", ":"):
        if texts[0] is not None and texts[0] == texts[1]:
            raise SpecificationError(
                f"In a formula, {texts[0]}{symbol}{texts[0]} is just {texts[0]}. For a square,"
                f" write I({texts[0]}**2)."
            )
        return math.prod(sizes) + (sum(sizes) if symbol == "*" else 0)
    return sum(sizes)
