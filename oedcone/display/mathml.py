"""Typeset our own formulas, from a small notation, as MathML and as plain text.

The notation is a subset of LaTeX: x_i, x^{-1}, {groups}, \\text{words}, and Unicode symbols.
"""

import html
import re

from oedcone.display.blocks import Math

_TOKEN = re.compile(r"\\text\{[^}]*\}|[A-Za-z]{2,}|\d+\.?\d*(?:e[-+]?\d+)?|\S")
_SUPER = str.maketrans("0123456789-−Tp", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻ᵀᵖ")
_SUB = str.maketrans("0123456789ijpsx", "₀₁₂₃₄₅₆₇₈₉ᵢⱼₚₛₓ")


def formula(*lines: str) -> Math:
    """Lines of notation. An & splits a line into a label and its mathematics."""
    rows = [line.split("&") for line in lines]
    width = max(len(_plain(row[0])) for row in rows)
    text = "\n".join(
        "  ".join([_plain(row[0]).ljust(width), *map(_plain, row[1:])]).rstrip() for row in rows
    )
    cell = '<span><math displaystyle="false"><mrow>{}</mrow></math></span>'
    cells = "".join(cell.format(_row(_TOKEN.findall(part)[::-1])) for row in rows for part in row)
    columns = f"grid-template-columns:repeat({len(rows[0])},max-content)"
    return Math(
        text,
        f'<div style="display:grid;{columns};gap:.35em 1em;align-items:baseline">{cells}</div>',
    )


def _plain(source: str) -> str:
    def script(match: re.Match[str]) -> str:
        body = match[2] or match[3]
        small = body.translate(_SUPER if match[1] == "^" else _SUB)
        return (
            small
            if not any(c.isascii() for c in small)
            else f"{match[1]}{body if len(body) == 1 or body.isalpha() else f'({body})'}"
        )

    source = re.sub(r"([_^])(?:\{([^{}]*)\}|(\S))", script, source)
    return re.sub(r"\\text|[{}]", "", source).strip()


def _row(tokens: list[str]) -> str:
    """Consume tokens, last first, up to the end of the group."""
    parts: list[str] = []
    while tokens and (token := tokens.pop()) != "}":
        if token in "_^":
            tag = "msub" if token == "_" else "msup"
            base = parts[-1]
            if tag == "msup" and base.startswith("<msub>"):
                tag, base = "msubsup", base.removeprefix("<msub>").removesuffix("</msub>")
            parts[-1] = f"<{tag}>{base}{_atom(tokens.pop(), tokens)}</{tag}>"
        else:
            parts.append(_atom(token, tokens))
    return "".join(parts)


def _atom(token: str, tokens: list[str]) -> str:
    if token == "{":
        return f"<mrow>{_row(tokens)}</mrow>"
    if token.startswith("\\text"):
        return f"<mtext>{html.escape(token[6:-1]).replace(' ', '&nbsp;')}</mtext>"
    if token[0].isdigit():
        return f"<mn>{token}</mn>"
    if token.isalpha():
        return (
            f"<mi>{token}</mi>"
            if len(token) == 1
            else f'<mo lspace=".1em" rspace=".15em">{token}</mo>'
        )
    return f'<mo stretchy="false">{html.escape(token)}</mo>'
