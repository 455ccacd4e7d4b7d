"""A type checker accepts every example that we show, and catches plain mistakes.

This needs the `lint` extra, so it is not among the default tests: `pytest tests/user_types.py`.
"""

import doctest
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PRELUDE = """\
import oedcone as oed
space = oed.Space.grid(x=[-1, 0, 1])
model = oed.Linear("x")
problem = oed.Problem(space, model, oed.D())
"""
MISTAKES = [
    "problem.replace(rnus=24)",
    'problem.replace(runs="many")',
    'oed.Problem(space, model, oed.D(), runs="many")',
    'oed.Problem(space, model, oed.D(), "x <= 1")',
    'oed.Problem(space, model, oed.D(), ["x <= 1"])',
    'oed.Problem(space, model, oed.D(), [oed.mean("x")])',
    'oed.Problem(space, "x", oed.D())',
    "oed.Problem(space, model, oed.D)",
    'problem.solve("simplx")',
    'problem.to_cvxpy("qp")',
    'problem.evaluate("runs.csv", seperator=";")',
    'oed.GLM("x", "binomal", [0, 1])',
    'oed.Linear.scheffe(degree="quartic")',
    'oed.solvers.Conic("qp")',
    "problem.solve().design.run_shet()",
    "problem.solve().value.upper()",
]


def manual_examples():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        text = page.read_text(encoding="utf-8")
        yield f"page_{page.stem}", re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


def notebook_examples():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        yield f"notebook_{path.stem}", ["".join(c["source"]) for c in cells if "outputs" in c]


def docstring_examples():
    for path in (ROOT / "oedcone").rglob("*.py"):
        docstrings = re.findall(r'"""(.*?)"""', path.read_text(encoding="utf-8"), re.S)
        for j, docstring in enumerate(docstrings):
            examples = doctest.DocTestParser().get_examples(docstring)
            sources = [example.source for example in examples if example.exc_msg is None]
            yield f"help_{path.parent.name}_{path.stem}_{j}", sources


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """One run of mypy over all scripts: its errors, as (script, line, message)."""
    folder = tmp_path_factory.mktemp("scripts")
    scripts = [*manual_examples(), *notebook_examples(), *docstring_examples()]
    scripts.append(("inferred", [(ROOT / "tests/language/test_types.py").read_text("utf-8")]))
    for name, blocks in [*scripts, ("mistakes", [PRELUDE.strip(), *MISTAKES])]:
        if blocks:
            (folder / f"{name.replace('-', '_')}.py").write_text("\n".join(blocks), "utf-8")
    # A notebook reuses names freely, and its author annotates nothing.
    lenient = ["--allow-untyped-defs", "--allow-untyped-calls", "--allow-redefinition"]
    command = [sys.executable, "-m", "mypy", *lenient, "--ignore-missing-imports", str(folder)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout
    return re.findall(r"(\w+)\.py:(\d+): error: (.*)", output)


def test_every_example_is_accepted(errors):
    refused = [" ".join(error) for error in errors if error[0] != "mistakes"]
    assert not refused, "\n".join(refused)


def test_plain_mistakes_are_caught(errors):
    first = PRELUDE.count("\n") + 1
    flagged = {int(line) for script, line, _ in errors if script == "mistakes"}
    assert [text for line, text in enumerate(MISTAKES, first) if line not in flagged] == []
    assert min(flagged) == first
