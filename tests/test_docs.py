"""The manual is checked against the code: every block and notebook runs, and the table is true."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import oedcone as oed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), scope)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run_without_warnings(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    book = nbformat.read(path, as_version=4)
    client = NotebookClient(book, timeout=90, resources={"metadata": {"path": str(tmp_path)}})
    # nbclient's stand-in for an Output widget writes to the socket that awaits the cell's reply,
    # and the wait can then last the whole timeout. Without it, a slider's output is the cell's.
    client.comm_open_handlers.clear()
    client.execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
    assert path.stat().st_size < 300_000


def test_the_table_of_methods_is_true():
    F = np.random.default_rng(0).standard_normal((8, 3))
    kinds = {
        "D, A, I": [oed.D(), oed.A(), oed.I()],
        "c": [oed.c([1, 0, 0])],
        "Phi": [oed.Phi(-2), oed.Phi(0.5)],
        "E": [oed.E()],
        "G, maximin": [oed.G(), oed.maximin(oed.D(), oed.A())],
        "compound": [oed.compound({oed.D(): 1, oed.A(): 1})],
    }
    sides = {
        "bounds": oed.weights <= 0.5,
        "rows": oed.mean(F[:, 0]) <= 1,
        "floors": oed.efficiency(oed.A()) >= 0.1,
    }
    lines = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8").splitlines()
    head, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]]
        for line in lines
        if line.count("|") == 12 and "---" not in line
    )
    table = {row[0]: dict(zip(head, row, strict=True)) for row in rows}
    for runs in (None, 4):
        for column, criteria, side in [
            *((k, v, []) for k, v in kinds.items()),
            *((k, kinds["c"], [v]) for k, v in sides.items()),
        ]:
            for criterion in criteria:
                applies = (
                    oed.Problem.from_regressors(F, criterion, side, runs).plan().table["applies"]
                )
                design = "exact" if runs else "approximate"
                assert {
                    m: row[column] == "yes" and row["design"] == design for m, row in table.items()
                } == applies.to_dict()


def test_every_public_name_has_a_docstring():
    problem = oed.Problem.from_regressors(np.eye(2), oed.c([1, 1]))
    result = problem.solve()
    returned = [
        problem.plan(),
        problem.cross_check(),
        problem.to_cvxpy(),
        result.certificate,
        result.possible_support(),
    ]
    things = [
        getattr(module, name) for module in (oed, oed.solvers, oed.plots) for name in module.__all__
    ]
    things += [type(thing) for thing in returned]
    members = [
        member
        for kind in things
        if inspect.isclass(kind) and not issubclass(kind, Exception)
        for name, member in vars(kind).items()
        if not name.startswith("_")
        and (inspect.isroutine(member) or inspect.isdatadescriptor(member))
        for member in [getattr(kind, name)]
    ]
    assert [thing for thing in things + members if not inspect.getdoc(thing)] == []


def test_the_module_runs():
    output = subprocess.check_output([sys.executable, "-m", "oedcone"], cwd=ROOT)
    assert b"the methods agree" in output and b"CLARABEL" in output
