"""Read a formula before any data is at hand, and refuse two kinds of trouble.

One is a formula that formulaic accepts but that does not mean what it seems to, such as x**2. The
other is one with so many terms that expanding it would take too long.
"""

import ast
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from oedcone.errors import DesignError, SpecificationError
from oedcone.language.size_limits import check_parameters

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

PLUS_SIGNS_PER_TERM = 4
"""A generous allowance, by which a huge text is refused before it is even split into tokens."""

REPEATS_PER_TERM = 2
"""A count from the syntax tree may be this many times the limit, as repeated terms will merge."""

TUPLES_PER_TERM = 50
"""To expand a power, formulaic visits every ordered tuple of terms. This many visits count as one
term, so that the limit on parameters also limits that work."""

MAX_POWER = 64
"""A higher power is counted as this one, which is far past the limit and cannot overflow."""

ASSUMED_COLUMNS = 2
"""What a dot stands for until the space is known: the fewest columns for which .**2 makes sense."""


class FormulaNames(NamedTuple):
    """The names that a formula mentions, by their role."""

    factors: set[str]
    """Names that stand on their own or inside Q(), and so must be columns."""

    variables: set[str]
    """Names in code such as I(x**2), which may be columns or the user's constants."""

    functions: set[str]
    """Names that are called."""

    categorical: set[str]
    """Names inside C()."""


def read_formula(formula: str) -> tuple[str, FormulaNames]:
    """Check a formula. Return its text without any leading ~, and the names in it."""
    if not isinstance(formula, str) or not formula.strip():
        raise SpecificationError(f"A formula is a string such as 'x + I(x**2)': got {formula!r}.")
    check_parameters(formula.count("+") / PLUS_SIGNS_PER_TERM)
    formula = formula.strip().removeprefix("~").strip()
    try:
        names = _read_tokens(formula)
        check_expansion(formula, ASSUMED_COLUMNS)
    except (DesignError, RecursionError):
        raise
    except Exception as error:
        raise formula_error(formula, error) from None
    return formula, names


def formula_error(formula: str, error: Exception) -> SpecificationError:
    """Reword an error from formulaic: its first line, without terminal colours and markers."""
    reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).split("\n")[0]
    return SpecificationError(f"The formula {formula!r} cannot be used: {reason}")


def _read_tokens(formula: str) -> FormulaNames:
    """Collect the names, and refuse a formula with a response or with several parts."""
    from formulaic.parser.algos.tokenize import tokenize

    names = FormulaNames(set(), set(), set(), set())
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
            _add_names_in_code(token.token, names)
    return names


def _add_names_in_code(code: str, names: FormulaNames) -> None:
    """Add the names in a piece of Python code, such as I(x**2), to `names`."""
    # Python cannot parse a name in backticks, so an identifier takes the place of each.
    quoted = {f"_quoted{j}": name for j, name in enumerate(re.findall(r"`([^`]*)`", code))}
    identifiers = iter(quoted)
    python = re.sub(r"`[^`]*`", lambda _: next(identifiers), code)
    nodes = list(ast.walk(ast.parse(python.strip())))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        meant = code.replace("^", "**")
        raise SpecificationError(f"In {code}, ^ is Python's exclusive or. Write {meant}.")

    calls = [
        node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    called = [call.func for call in calls]
    for node in nodes:
        if isinstance(node, ast.Name):
            role = names.functions if node in called else names.variables
            role.add(quoted.get(node.id, node.id))
    for call in calls:
        function = ast.unparse(call.func)
        argument = call.args[0] if call.args else None
        if function == "Q" and isinstance(argument, ast.Constant):
            names.factors.add(str(argument.value))
        if function == "C" and isinstance(argument, ast.Name):
            names.categorical.add(quoted.get(argument.id, argument.id))


def check_expansion(formula: str, columns: int) -> None:
    """Refuse powers and products that do nothing, and expansions past the limit on parameters.

    The terms are counted on the syntax tree, without expanding them. A dot stands for `columns`.
    """
    from formulaic.parser import DefaultFormulaParser

    tree = DefaultFormulaParser().get_ast(formula)
    term_counts: dict[int, float] = {}
    for node in reversed(list(_parents_first(tree))):
        operand_counts = [term_counts[id(operand)] for operand in getattr(node, "args", ())]
        term_counts[id(node)] = _count_terms(node, operand_counts, columns)
        check_parameters(term_counts[id(node)] / REPEATS_PER_TERM)


def _parents_first(root: "ASTNode | Token") -> Iterator["ASTNode | Token"]:
    """Walk a syntax tree without recursion, since a long sum makes a deep tree."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(getattr(node, "args", ()))


def _count_terms(node: "ASTNode | Token", operand_counts: list[float], columns: int) -> float:
    """Estimate the number of terms of one node from those of its operands."""
    if not hasattr(node, "operator"):
        return 1.0
    symbol = node.operator.symbol
    if symbol == ".":
        return float(columns)
    # An operand that is itself an operation has no text.
    texts = [getattr(operand, "token", None) for operand in node.args]
    if symbol in ("**", "^"):
        base, exponent = texts
        if operand_counts[0] == 1:
            raise _power_of_one_term(base or "…", symbol, exponent)
        size = int(operand_counts[0])
        power = min(int(exponent or 1), MAX_POWER)
        interactions = sum(math.comb(size, order) for order in range(1, power + 1))
        return max(float(interactions), float(size) ** power / TUPLES_PER_TERM)
    if symbol in ("*", ":"):
        left, right = texts
        if left is not None and left == right:
            raise SpecificationError(
                f"In a formula, {left}{symbol}{left} is just {left}. For a square,"
                f" write I({left}**2)."
            )
        main_effects = sum(operand_counts) if symbol == "*" else 0
        return math.prod(operand_counts) + main_effects
    return sum(operand_counts)


def _power_of_one_term(base: str, symbol: str, exponent: str | None) -> SpecificationError:
    """Explain why x**2 is not a square."""
    if " " in base and "(" not in base:  # A name that the user wrote in backticks.
        base = f"`{base}`"
    return SpecificationError(
        f"In a formula, {base}{symbol}{exponent} means interactions of {base} with itself,"
        f" which is just {base}. For a power, write I({base}**{exponent})."
    )
