"""A sheet that comes back from the laboratory means what it meant."""

import numpy as np
import pandas as pd
import pytest

import oedcone as oed

LINE = oed.Linear("x")


@pytest.fixture
def sheet(tmp_path):
    def write(text):
        (tmp_path / "lab.csv").write_text(text, encoding="utf-8")
        return tmp_path / "lab.csv"

    return write


def problem(constraints=(), **factors):
    return oed.Problem(oed.Space.grid(**factors), oed.Linear.main_effects(), oed.D(), constraints)


@pytest.mark.parametrize(
    ("levels", "text", "counts"),
    [
        ([1.125, 2.25, 3.375], 'run,x,y\n1,1.125,"7,5"\n2,3.375,"8,25"\n', [1, 0, 1]),
        ([1125, 2250, 3375], "run;x;y\n1;1.125;7\n2;3.375;8\n", [1, 0, 1]),
        ([1.125, 2.25, 3.375], "run;x\n1;1,125\n2;3,375\n", [1, 0, 1]),
        ([-1, 0, 1], "run,x,y\n1,-1,7.5\n2,0,lost\n3,1,NA\n4,1,<0.1\n", [1, 1, 2]),
        ([-1, 0, 1], "Run,x,count\n1,-1,15\n2,0,22\n3,1,0\n4,1,37\n", [1, 1, 2]),
        ([-1, 0, 1], "Run no.,X ,weight\n1,-1,71\n2,0,64\n3,1,80\n", [1, 1, 1]),
        ([-1, 0, 1], "run,x,y,y,,\n1,-1,1,2,3,\n2,1,a,b,,c\n", [1, 0, 1]),
        ([-1, 0, 1], "Lab book 7, p. 2\nrun,x,y\n,mm,%\n1,-1,5\n2,1,7\nMean,,6\n", [1, 0, 1]),
        ([-1, 0, 1], "run,x,y\n1,-1,5\n2,1,7\nMean,0,6\n\nDone by Ann\n", [1, 0, 1]),
        ([-1, 0, 1], "x,count\n-1,2\n1,3\n", [2, 0, 3]),
        ([0.05, 0.1, 0.2], "run,x\n1,5%\n2,20%\n", [1, 0, 1]),
        ([5, 10, 20], "run,x\n1,5 mg\n2,20 mg\n", [1, 0, 1]),
        ([0, 1 / 3, 2 / 3], "run,x\n1,0.00\n2,0.33\n3,0.67\n", [1, 1, 1]),
        ([0, 1 / 6, 1], "run,x\n1,0.166666667\n2,0.2\n3,0.5\n", [0, 1, 0, 1, 1]),
    ],
)
def test_only_the_columns_of_the_space_matter(sheet, levels, text, counts):
    assert problem(x=levels).evaluate(sheet(text)).counts.tolist() == counts


def test_rounded_digits_meet_the_constraint(sheet):
    low = problem([oed.share("x <= 1/6") >= 0.5], x=np.linspace(0, 1, 7))
    result = low.evaluate(sheet("run,x\n1,0\n2,0.166666667\n3,0.833333333\n4,1\n"))
    assert result.is_feasible and result.counts.tolist() == [1, 1, 0, 0, 0, 1, 1]


def test_a_short_number_among_many_levels_is_a_point_of_its_own():
    result = problem(x=np.linspace(0, 1, 61)).evaluate({"x": [0, 0.37]})
    assert result.design.table["x"].tolist() == [0, 0.37]


def test_changed_capitals_still_count_towards_a_quota(sheet):
    quota = problem([oed.share("site == 'north'") <= 0.5], x=[-1, 1], site=["north", "south"])
    result = quota.evaluate(sheet("run,x,Site\n1,-1,North\n2,1, NORTH \n"))
    assert result.counts.tolist() == [1, 0, 1, 0] and not result.is_feasible
    with pytest.warns(oed.SpecificationWarning, match="level 'nrth'"):
        quota.replace(model=LINE).evaluate(sheet("run,x,site\n1,-1,nrth\n2,1,south\n"))


DAYS = pd.to_datetime(["2026-02-01", "2026-03-13"])


@pytest.mark.parametrize(
    ("levels", "cells"),
    [
        (["01", "02"], ["1", "2"]),
        (["1.10", "1.20"], ["1.1", "1.2"]),
        ([False, True], ["FALSE", "TRUE"]),
        (["low  dose", "5 µg"], ["Low dose", "5 μG"]),
        (["a", "A"], ["a", "A"]),
        (DAYS, ["01/02/2026", "13/03/2026"]),
        (DAYS, ["2/1/26", "3/13/26"]),
        (DAYS, ["1-Feb-2026", "46094"]),
        (["2026-02-01", "2026-03-13"], ["01.02.2026", "13.03.2026"]),
    ],
)
def test_levels_are_matched_however_a_spreadsheet_respells_them(sheet, levels, cells):
    path = sheet(f"run,g\n1,{cells[0]}\n2,{cells[1]}\n3,{cells[1]}\n")
    assert problem(g=levels).evaluate(path).counts.tolist() == [1, 2]


def test_lost_zeros_in_existing_runs(sheet):
    path = sheet("run,x,lot\n1,-1,1\n2,1,1\n3,-1,2\n")
    follow_up = problem(x=[-1, 1], lot=["01", "02"]).replace(runs=1, existing=path)
    assert follow_up.solve().counts.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("levels", "text", "message"),
    [
        (["01", "001"], "run,g\n1,01\n2,1\n", "line 3 has '1', which could be any of the levels"),
        ([1, 2], "run,g\n1,1\n2,\n", "Line 3 has no value for 'g'"),
        ([1, 2], "run,g\n1,1\n2,two\n", "line 3 has 'two'"),
        ([1, 2], "run,g,y\n1,1,5\n2,7\n", "Line 3 has 2 cells"),
        ([1, 2], "run,g\n1,2,61\n2,1,70\n", "Line 2 has 3 cells"),
        ([1, 2], "g,y\n1,6,5\n2,7,5\n", "Line 2 has 3 cells"),
        ([1, 2], "run,g,g\n1,1,2\n", "More than one column could be 'g'"),
        ([1, 2], "run,g\n1,1 g\n2,2000 g\n", r"numeric=\['g'\]"),
        (pd.to_datetime(["2026-01-02", "2026-02-01"]), "run,g\n1,01/02/2026\n", "dayfirst="),
    ],
)
def test_what_does_not_fit_exactly_one_way_is_refused(sheet, levels, text, message):
    with pytest.raises(oed.SpecificationError, match=message):
        problem(g=levels).evaluate(sheet(text))


@pytest.mark.parametrize("text", ["x,weight\n-1,71\n1,80\n", "x,count\n-1,5\n1,9\n1,7\n"])
def test_an_amount_that_looks_like_a_measurement_is_said(sheet, text):
    with pytest.warns(oed.SpecificationWarning, match="If it is a measurement"):
        problem(x=[-1, 1]).evaluate(sheet(text))


def test_failed_runs_count_unless_the_response_is_named(sheet):
    path = sheet("run,x,Yield\n1,-1,7.5\n2,0,failed\n3,0,\n4,1,NA\n5,1,< LOQ\n")
    line = problem(x=[-1, 0, 1])
    assert line.evaluate(path).counts.tolist() == [1, 2, 2]
    assert line.evaluate(path, response="yield").counts.tolist() == [1, 0, 1]
    made = line.space.read_runs(path, response="Yield")
    assert made["run"].tolist() == [1, 5]
    assert "2 runs" in repr(line.replace(runs=3, existing=made))


def test_a_derived_column_that_was_not_updated_is_said(sheet):
    space = oed.Space.grid(x=[1, 2, 3]).assign(z="x**2")
    with pytest.warns(oed.SpecificationWarning, match="'z' that do not follow"):
        oed.Problem(space, oed.Linear("z"), oed.D()).evaluate(sheet("run,x,z\n1,1,1\n2,2.5,9\n"))


AWKWARD = {
    "time zones": pd.to_datetime(["2026-02-01 08:00", "2026-07-01 09:30"]).tz_localize("CET"),
    "infinity": [1.0, np.inf],
    "long ids": [123456789012345678, 123456789012345679],
    "digits as labels": ["01", "2"],
    "mixed labels": ["007", "NA"],
    "line breaks": ["a\nb", 'say "c"'],
    "outer spaces": ["a", " a "],
    "an empty label": ["", "b"],
    "gaps": [1.5, np.nan],
    "durations": pd.to_timedelta(["90min", "2D"]),
}


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("case", AWKWARD)
def test_what_is_saved_reads_back(tmp_path, case, suffix):
    table = pd.DataFrame({"x": [0, 1], "g": AWKWARD[case]})
    line, path = oed.Problem(table, LINE, oed.D()), tmp_path / f"runs.{suffix}"
    line.evaluate([1, 2]).design.save(path)
    assert line.evaluate(path).counts.tolist() == [1, 2]
    if case in ("infinity", "long ids", "digits as labels", "mixed labels", "line breaks"):
        assert set(oed.Space.read(path).points["g"]) == set(AWKWARD[case])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("factors", [{"temp ": [1, 2]}, {"g": ["a\rb", "c"]}])
def test_what_reading_would_tidy_is_said_on_saving(tmp_path, factors, suffix):
    plain, path = problem(**factors), tmp_path / f"runs.{suffix}"
    with pytest.warns(oed.SpecificationWarning, match="Space.read tidies"):
        plain.evaluate([1, 2]).design.save(path)
    assert plain.evaluate(path).counts.tolist() == [1, 2]


def test_labels_that_a_spreadsheet_would_merge_are_said_on_saving(tmp_path):
    with pytest.warns(oed.SpecificationWarning, match="Save as .xlsx"):
        problem(lot=["1.1", "1.10"]).evaluate([1, 2]).design.save(tmp_path / "runs.csv")


def test_saving_over_results_keeps_them(sheet):
    design, text = problem(x=[-1, 1]).evaluate([1, 1]).design, "run,x,y\n1,-1,7.5\n2,1,8\n"
    path = sheet(text)
    with pytest.warns(oed.SpecificationWarning, match=r"kept as lab.backup1.csv"):
        design.save(path)
    assert path.with_name("lab.backup1.csv").read_text() == text
    design.save(path)
    assert len(list(path.parent.iterdir())) == 2
