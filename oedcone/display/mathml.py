r"""Typeset our own formulas, from a small notation, as MathML and as ASCII text.

The notation is a subset of LaTeX: x_i, x^{-1}, {groups}, \text{words}, and Unicode symbols. One
letter is a variable, and a run of letters is the name of a function, such as "log".
"""

import html
import re
from collections import deque

from oedcone.display.blocks import Math
from oedcone.display.plain_text import in_encoding

_TOKEN = re.compile(
    r"""
      \\text\{[^}]*\}           # words
    | [A-Za-z]{2,}              # the name of a function
    | \d+\.?\d*(?:e[-+]?\d+)?   # a number
    | \S                        # a variable, an operator, a brace, _ or ^
    """,
    re.VERBOSE,
)
_SCRIPT = re.compile(r"(?P<mark>[_^])(?:\{(?P<group>[^{}]*)\}|(?P<character>\S))")


def formula(*lines: str) -> Math:
    """Typeset lines of the notation. An & splits a line into a label and its mathematics."""
    rows = [line.split("&") for line in lines]
    return Math(_rows_as_text(rows), _rows_as_html(rows))


def _rows_as_text(rows: list[list[str]]) -> str:
    texts = [[_as_text(cell) for cell in row] for row in rows]
    label_width = max(len(row[0]) for row in texts)
    lines = ["  ".join([label.ljust(label_width), *rest]) for label, *rest in texts]
    return "\n".join(line.rstrip() for line in lines)


def _as_text(source: str) -> str:
    with_scripts = _SCRIPT.sub(_script_as_text, source)
    return in_encoding(re.sub(r"\\text|[{}]", "", with_scripts).strip(), "ascii")


def _script_as_text(match: re.Match[str]) -> str:
    """Write a transpose as ', and bracket a script unless it is one word or number."""
    mark = match["mark"]
    script = match["group"] or match["character"]
    if mark + script == "^T":
        return "'"
    is_one_item = re.fullmatch(r"[−-]?\d*|[^\W\d]+|.", script)
    return f"{mark}{script}" if is_one_item else f"{mark}({script})"


def _rows_as_html(rows: list[list[str]]) -> str:
    cells = "".join(_as_mathml(cell) for row in rows for cell in row)
    columns = f"grid-template-columns:repeat({len(rows[0])},max-content)"
    return f'<div style="display:grid;{columns};gap:.35em 1em;align-items:baseline">{cells}</div>'


def _as_mathml(source: str) -> str:
    elements = _parse_group(deque(_TOKEN.findall(source)))
    return f'<span><math displaystyle="false"><mrow>{elements}</mrow></math></span>'


def _parse_group(tokens: deque[str]) -> str:
    """Turn tokens into MathML, using them up as far as the closing brace or the end."""
    elements: list[str] = []
    while tokens:
        token = tokens.popleft()
        if token == "}":
            break
        if token in ("_", "^"):
            script = _parse_element(tokens.popleft(), tokens)
            elements[-1] = _with_script(elements[-1], token, script)
        else:
            elements.append(_parse_element(token, tokens))
    return "".join(elements)


def _with_script(base: str, mark: str, script: str) -> str:
    if mark == "_":
        return f"<msub>{base}{script}</msub>"
    if base.startswith("<msub>"):  # In x_i^2, the two scripts stand one above the other.
        base_and_subscript = base.removeprefix("<msub>").removesuffix("</msub>")
        return f"<msubsup>{base_and_subscript}{script}</msubsup>"
    return f"<msup>{base}{script}</msup>"


def _parse_element(token: str, rest: deque[str]) -> str:
    """Turn one token into MathML. An opening brace takes its whole group from `rest`."""
    if token == "{":
        return f"<mrow>{_parse_group(rest)}</mrow>"
    if token.startswith(r"\text"):
        words = token.removeprefix(r"\text{").removesuffix("}")
        return f"<mtext>{html.escape(words).replace(' ', '&nbsp;')}</mtext>"
    if token[0].isdigit():
        return f"<mn>{token}</mn>"
    if token.isalpha() and len(token) == 1:
        return f"<mi>{token}</mi>"
    if token.isalpha():
        return f'<mo lspace=".1em" rspace=".15em">{token}</mo>'
    return f'<mo stretchy="false">{html.escape(token)}</mo>'
