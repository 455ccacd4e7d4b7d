"""Notice arithmetic that a formula would read as something else.

Outside I(), the operators of a formula join terms: a/b nests b in a, and a - b removes the term b.
What can only be arithmetic, such as 1/T, is refused. What may be meant gets a warning.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, TypeAlias

from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.tracebacks import warn

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

Node: TypeAlias = "ASTNode | Token"

_SUMS = ("+", "-")
_POWERS = ("**", "^")
_INTERCEPTS = ("0", "1")


def parents_first(root: Node) -> Iterator[Node]:
    """Walk a syntax tree without recursion, since a long sum makes a deep tree."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(getattr(node, "args", ()))


def check_arithmetic(tree: Node, labels: Mapping[str, str]) -> None:
    """Refuse evident arithmetic, and warn of a minus that removes nothing.

    `labels` gives the user's spelling of each stand-in.
    """
    nodes = [node for node in parents_first(tree) if _symbol(node)]
    for node in nodes:
        if _is_arithmetic(node, labels):
            raise SpecificationError(
                f"In a formula, {_symbol(node)} joins terms and does no arithmetic. For"
                f" {_written(node, labels)} as a number, write I({_written(node, labels)})."
            )
    for node in nodes:
        if _symbol(node) == "-" and _removes_nothing(node, labels):
            warn(
                f"In a formula, - removes a term, and there is no {_written(node.args[-1], labels)}"
                f" to remove. To subtract, write I({_written(node, labels)}).",
                SpecificationWarning,
            )
            return


def check_nesting(tree: Node, labels: Mapping[str, str], categories: Collection[str]) -> None:
    """Warn of a/b where neither side has any of the stand-ins that are `categories`."""
    for node in parents_first(tree):
        if _symbol(node) == "/" and not {*categories, "."} & _leaves(node):
            a, b = (_operand(part, node, labels) for part in node.args)
            warn(
                f"In a formula, {a} / {b} means {b} nested in {a}. For the ratio, write"
                f" I({a} / {b}). To confirm the nesting, write {a} + {a}:{b}.",
                SpecificationWarning,
            )
            return


def _symbol(node: Node) -> str:
    return str(node.operator.symbol) if hasattr(node, "operator") else ""


def _leaves(node: Node) -> set[str]:
    parts = parents_first(node)
    return {_symbol(part) or part.token for part in parts if not getattr(part, "args", ())}


def _is_arithmetic(node: Node, labels: Mapping[str, str]) -> bool:
    symbol = _symbol(node)
    if symbol == ".":
        return False
    operands = node.args[:1] if symbol in _POWERS else node.args
    numbers = {part.token for part in operands if not _symbol(part)} - labels.keys() - {"."}
    if symbol in _SUMS:
        return bool(numbers - set(_INTERCEPTS))
    if symbol == ":" and numbers:  # This is how formulaic scales a term.
        return False
    if symbol in _POWERS and not getattr(node.args[1], "token", "").isdigit():
        return True
    if numbers - ({"1"} if symbol == "*" else set()):
        return True
    leaves = [_leaves(part) for part in operands]
    if any("." in each for each in leaves):
        return False
    names = [each & labels.keys() for each in leaves]
    has_constant = any(_symbol(part) in _SUMS and _is_arithmetic(part, labels) for part in operands)
    return has_constant or (len(names[0]) == 1 and all(each == names[0] for each in names))


def _removes_nothing(node: Node, labels: Mapping[str, str]) -> bool:
    if "." in _leaves(node) or not _leaves(node.args[-1]) & labels.keys():
        return False
    *kept, removed = (set(part.to_terms()) for part in node.args)
    return not kept or not kept[0] & removed


def _written(node: Node, labels: Mapping[str, str], is_whole: bool = False) -> str:
    """Write a node as Python. Unless `is_whole`, a sum is cut down to its last two terms."""
    symbol = _symbol(node)
    if not getattr(node, "args", ()):
        return symbol or str(labels.get(node.token, node.token))
    *left, right = node.args
    if left and symbol in _SUMS and not is_whole and _symbol(left[0]) == "+":
        left = left[0].args[-1:]
    spelling = {"^": "**", ":": "*"}.get(symbol, symbol)
    last = _operand(right, node, labels)
    if not left:
        return spelling + last
    is_bare = symbol in _SUMS or (_symbol(left[0]) == symbol and symbol not in _POWERS)
    first = _written(left[0], labels, True) if is_bare else _operand(left[0], node, labels)
    return f"{first}**{last}" if symbol in _POWERS else f"{first} {spelling} {last}"


def _operand(node: Node, parent: Node, labels: Mapping[str, str]) -> str:
    text = _written(node, labels, True)
    is_term_of_sum = _symbol(parent) in _SUMS and _symbol(node) not in _SUMS
    return f"({text})" if _symbol(node) and not is_term_of_sum else text
