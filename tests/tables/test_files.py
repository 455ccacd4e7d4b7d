"""Files as people save them, and run sheets that read back."""

import openpyxl
import pandas as pd
import pytest

import oedcone as oed

CLEAN = pd.DataFrame(
    {
        "Température (°C)": [20.5, 35.25, -4.0],
        "dose": [1, 2, 30],
        "additive": ["None", "NA", "Café, fin"],
    }
)
TEXT = 'Température (°C),dose,additive\n20.5,1,None\n35.25,2,NA\n-4.0,30,"Café, fin"\n'
EUROPEAN = "Température (°C);dose;additive\r\n20,5;1;None\r\n35,25;2;NA\r\n-4,0;30;Café, fin\r\n"


def read(tmp_path, data, **options):
    path = tmp_path / "points.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return oed.Space.read(path, **options).points


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        EUROPEAN.encode("cp1252"),
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        "Candidates, May 2026\n\n" + TEXT.replace("\n", "\n,,\n"),
        "Plan;;\n" + EUROPEAN.replace(";", " ; "),
        TEXT.replace("\n", ",,\r"),
        TEXT.replace("é", "e\u0301").replace("-4", "−4"),
        CLEAN.to_csv(),
    ],
)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, data):
    pd.testing.assert_frame_equal(read(tmp_path, data), CLEAN)


@pytest.mark.parametrize(
    ("data", "message", "options", "expected"),
    [
        ("a;b\n1,250;x\n2,500;y\n", "1250 or 1.25.*decimal=", {"decimal": ","}, [1.25, 2.5]),
        (
            "a,b\n1,x\n2o,y\n3,z\n",
            "line 3 has '2o'.*categorical=",
            {"categorical": ["a"]},
            ["1", "2o", "3"],
        ),
        ("a\n<5\nn.d.\n7\n", "line 2 has '<5'", {"categorical": "a"}, ["<5", "n.d.", "7"]),
        ("a\n1\nNA\nNA\n", "line 3 has 'NA'", {"categorical": "a"}, ["1", "NA", "NA"]),
        (
            "a,b\nДоза,1\nВода,2\n".encode("cp1251"),
            "encoding=.*'Доза' with",
            {"encoding": "cp1251"},
            ["Доза", "Вода"],
        ),
        ("Study,May\na,b\n1,2\n3,4\n", "header=2", {"header": 2}, [1, 3]),
        ("1,2\n3,4\n", "should name the columns", {"header": 1}, [3]),
    ],
)
def test_ambiguity_names_the_keyword_that_settles_it(tmp_path, data, message, options, expected):
    with pytest.raises(oed.SpecificationError, match=message):
        read(tmp_path, data)
    assert read(tmp_path, data, **options).iloc[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "needs a row of column names"),
        ("a,a\n1,2\n", "named 'a'"),
        ("a,b\n1,2\n1,2\n1,2,3\n", "Line 4 has 3 cells"),
        (b"PK\x03\x04junk", "workbook"),
    ],
)
def test_broken_files(tmp_path, data, message):
    with pytest.raises(oed.SpecificationError, match=message):
        read(tmp_path, data)


def test_workbooks(tmp_path):
    path = tmp_path / "points.xlsx"
    with pd.ExcelWriter(path) as book:
        CLEAN.to_excel(book, sheet_name="points", index=False, startrow=2, startcol=1)
        book.sheets["points"]["A1"] = "Candidates"
    pd.testing.assert_frame_equal(oed.Space.read(path).points, CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.to_excel(book, sheet_name="copy", index=False)
    with pytest.raises(oed.SpecificationError, match=r"several sheets \(points, copy\).*sheet="):
        oed.Space.read(path)
    pd.testing.assert_frame_equal(oed.Space.read(path, sheet="copy").points, CLEAN)


def test_names_in_a_file_are_never_evaluated(tmp_path):
    trap = f"__import__('os').mkdir('{tmp_path / 'ran'}')"
    points = read(tmp_path, f'"{trap}",b\n1,"{trap}"\n2,y\n3,y\n')
    assert oed.Problem(points, oed.Linear.quadratic(), oed.D()).regressors.shape == (3, 5)
    assert not (tmp_path / "ran").exists()


LEVELS = ["=1+1", "'=x", "-", "+2+3", "@home", "007", "None", "é; ,"]


@pytest.mark.filterwarnings("ignore::oedcone.ConvergenceWarning")
@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("runs", [None, 19])
def test_a_saved_design_reads_back(tmp_path, suffix, runs):
    space = oed.Space.grid(**{"=name": LEVELS, "x": [1 / 3, 1.125, 2e-7]})
    problem = oed.Problem(space, oed.Linear.main_effects(), oed.A(), runs=runs)
    result, path = problem.solve("round" if runs else "auto"), tmp_path / f"runs.{suffix}"
    result.design.save(path)
    back = problem.relaxed().evaluate(path)
    assert back.weights == pytest.approx(result.weights, abs=1e-15) and len(back.space) == len(
        space
    )
    assert set(oed.Space.read(path, categorical="=name").points["=name"]) == set(LEVELS)
    if suffix == "xlsx":
        assert {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row} == {
            "s",
            "n",
        }
    else:
        cells = pd.read_csv(
            path,
            sep="," if suffix == "csv" else "\t",
            header=None,
            dtype=str,
            keep_default_na=False,
        )
        assert not cells.stack().str.match(r"[=@]|[-+].").any()
    assert runs is None or problem.replace(existing=path).relaxed().solve().value > result.value


def test_run_sheets(quadratic):
    design = quadratic.replace(runs=12).solve().design
    first, again, other = (design.run_sheet(seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert (
        first["run"].tolist() == list(range(1, 13))
        and sorted(first["x"]) == [-1] * 4 + [0] * 4 + [1] * 4
    )


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "runs.xlsx"
    path.write_text("old")
    design = oed.Problem({"g": ["a", "b\x07"]}, oed.Linear("g"), oed.D(), runs=2).solve().design
    with pytest.raises(oed.SpecificationError, match="Excel cannot hold"):
        design.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_levels_that_are_not_plain_text_read_back(tmp_path, suffix):
    table = pd.DataFrame(
        {
            "band": pd.cut([1, 4, 4], [0, 3, 5]),
            "day": pd.to_datetime(["2026-01-01"] * 2 + ["2026-02-01"]),
            "lot": ["a ", "b", "b"],
        }
    )
    problem = oed.Problem(table, oed.Linear("band + day"), oed.D(), runs=3)
    problem.solve().design.save(tmp_path / f"runs.{suffix}")
    assert problem.evaluate(tmp_path / f"runs.{suffix}").counts.tolist() == [1, 1, 1]


def test_a_measured_weight_is_not_an_amount(quadratic):
    sheet = quadratic.replace(runs=3).solve().design.run_sheet().assign(weight=[70, 82, 65])
    assert (
        "3 runs" in repr(quadratic.replace(runs=2, existing=sheet))
        and quadratic.evaluate(sheet).is_optimal
    )
    with pytest.raises(oed.SpecificationError, match="If it is a measurement, add a column 'run'"):
        quadratic.replace(runs=2, existing=sheet.drop(columns="run"))
