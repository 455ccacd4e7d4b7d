"""Run sheets and design tables that a released version wrote still open, whole.

The files in `sheets_v1` are in format version 1. Commit 272f87a wrote each of them with
`problem.evaluate(amounts).design.save(path)` for the cases below. Never write them again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oedcone as oed

SHEETS = Path(__file__).parent / "sheets_v1"
LEVELS = ["=1+1", "'=x", "007", "None", "NA", 'é; "b", c']


def plain():
    space = oed.Space.grid(temp=np.linspace(0, 1, 4), catalyst=["Pd", "Pt"])
    return oed.Problem(space, oed.Linear.main_effects(), oed.D())


def awkward():
    """Text that a spreadsheet would run or convert, and columns named like ours."""
    table = {
        "Dose (µg)": [1e-7, 0.1 + 0.2, 1234.5, -2.0, 1e15, 1 / 3],
        "label": LEVELS,
        "stirred": [True, False] * 3,
        "day": pd.date_range("2024-01-30", periods=6),
        "run": [10, 20, 30, 40, 50, 60],
        "weight": [70.5, 80.25, 65.0, 90.0, 55.5, 72.0],
    }
    return oed.Problem(oed.Space(table), oed.Linear("label"), oed.D())


def bare():
    return oed.Problem.from_regressors(np.vander(np.linspace(-1, 1, 5), 3), oed.D())


CASES = {
    "plain_runs": (plain, [2, 1, 0, 1, 1, 0, 1, 3]),
    "plain_weights": (plain, [0.25, 0.125, 0, 0, 0.125, 0, 0.2, 0.3]),
    "awkward_runs": (awkward, [1, 2, 1, 1, 3, 1]),
    "awkward_weights": (awkward, [0.1, 0.2, 0.1, 0.15, 0.3, 0.15]),
    "bare_runs": (bare, [2, 0, 1, 0, 3]),
    "bare_weights": (bare, [0.3, 0, 0.45, 0, 0.25]),
}


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("case", CASES)
def test_a_released_file_gives_its_design(case, suffix):
    make, amounts = CASES[case]
    result = make().evaluate(SHEETS / f"{case}.{suffix}")
    assert result.weights == pytest.approx(np.array(amounts) / sum(amounts), abs=1e-14)
    if case.endswith("runs"):
        assert result.counts.tolist() == amounts


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_a_released_sheet_serves_as_existing_runs(suffix):
    path, counts = SHEETS / f"plain_runs.{suffix}", np.array(CASES["plain_runs"][1])
    problem = plain().replace(runs=1, existing=path)
    added = np.eye(8)[0]
    F = problem.regressors
    expected = F.T @ (F * (counts + added)[:, None]) / (counts.sum() + 1)
    assert problem.evaluate(added).information == pytest.approx(expected)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_a_released_sheet_reads_as_a_table(suffix):
    table = oed.Space.read(SHEETS / f"plain_runs.{suffix}").points
    assert list(table.columns) == ["run", "temp", "catalyst"]
    assert table["run"].tolist() == list(range(1, 10))
    assert sorted(table["temp"]) == pytest.approx([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1, 1], abs=1e-15)
    labels = oed.Space.read(SHEETS / f"awkward_weights.{suffix}", categorical=["label"]).points
    assert labels["label"].tolist() == LEVELS
