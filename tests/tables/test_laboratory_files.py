"""Candidate lists as R, pandas, NONMEM, instruments and spreadsheets write them."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import oedcone as oed
from oedcone.tables import delimited, reading, source

NAN = np.nan
TWO_BY_TWO = {"heat": [20, 40, 20, 40], "hold": [100, 100, 250, 250]}
WORDS = {"metal": ["Ni", "Cu", "Ni", "Cu"], "base": ["KOH", "KOH", "TEA", "TEA"]}


def read(tmp_path, text, name="points.csv", **options):
    (tmp_path / name).write_text(text, encoding="utf-8", newline="")
    return oed.Space.read(tmp_path / name, **options).points


READ = {
    "single spaces": ("heat hold\n20 100\n40 100\n20 250\n40 250\n", TWO_BY_TWO),
    "aligned": (" heat   hold\n   20    100 \n   40    100\n   20\t250\n   40    250", TWO_BY_TWO),
    "spaces and decimal commas": ("a b\n1,5 2,25\n3,5 4\n", {"a": [1.5, 3.5], "b": [2.25, 4]}),
    "numpy": ("# heat hold\n20 100\n40 100\n20 250\n40 250\n", TWO_BY_TWO),
    "a NONMEM table": (
        "TABLE NO.  1\n ID          DV\n  1.0000E+00  5.2000E-01\n  2.0000E+00  1.0000E+01\n",
        {"ID": [1.0, 2.0], "DV": [0.52, 10.0]},
    ),
    "write.table": ('"a" "b"\n"7" 1 "x y"\n"9" 2 "z"\n', {"a": [1, 2], "b": ["x y", "z"]}),
    "row names above words": (
        '"","metal","base"\n"p","Ni","KOH"\n"q","Cu","KOH"\n"r","Ni","TEA"\n"s","Cu","TEA"\n',
        WORDS,
    ),
    "chosen rows": (
        '"","heat","hold"\n"3",20,100\n"8",40,100\n"4",20,250\n"1",40,250\n',
        TWO_BY_TWO,
    ),
    "an index that repeats": (",heat,hold\n0,20,100\n1,40,100\n0,20,250\n1,40,250\n", TWO_BY_TWO),
    "unnamed notes": ("metal,base,\nNi,KOH,old\nCu,KOH,new\nNi,TEA,old\nCu,TEA,new\n", WORDS),
    "a stray note": ("metal,base,\nNi,KOH,\nCu,KOH,check\nNi,TEA,\nCu,TEA,\n", WORDS),
    "a title with commas": ("Screen 4, Ann\n\nmetal,base\nNi,KOH\nCu,KOH\nNi,TEA\nCu,TEA\n", WORDS),
    "comments": (
        "# made by, a tool\n# v2\nheat,hold\n20,100\n40,100\n20,250\n40,250\n",
        TWO_BY_TWO,
    ),
    "settings above": (
        "Instrument;X1\nOperator;Ann\nPlate;7\n\na;b;c\n1;2;3\n4;5;6\n7;8;9\n1;5;9\n",
        {"a": [1, 4, 7, 1], "b": [2, 5, 8, 5], "c": [3, 6, 9, 9]},
    ),
    "a hash in a name": ("# cycles,x\n10,1\n20,2\n", {"# cycles": [10, 20], "x": [1, 2]}),
    "write.table of one column": ('"a"\n"1" 100\n"2" 250\n', {"a": [100, 250]}),
    "spaces within aligned cells": (
        " Flow (L/h)   Metal\n 20           Raney Ni\n 30           Pd\n",
        {"Flow (L/h)": [20, 30], "Metal": ["Raney Ni", "Pd"]},
    ),
    "a title as wide as the table": ("TABLE NO. 1\na b c\n1 2 3\n", {"a": [1], "b": [2], "c": [3]}),
    "a rule": ("| a | b |\n|---|---|\n| p | q |\n| r | s |\n", {"a": [*"pr"], "b": [*"qs"]}),
    "commas in names": ("a\n1,4-dioxane\n1,2-diol\n", {"a": ["1,4-dioxane", "1,2-diol"]}),
    "two words": ("Cell line\nHeLa S3\nCHO K1\n", {"Cell line": ["HeLa S3", "CHO K1"]}),
    "units": ("heat,hold\ndegC,min\n20,100\n40,100\n20,250\n40,250\n", TWO_BY_TWO),
    "units in brackets": ("heat,hold\n[a.u.],\n20,100\n40,100\n20,250\n40,250\n", TWO_BY_TWO),
    "dots": ("ID,AMT,DV\n1,50,.\n1,.,2.5\n", {"ID": [1, 1], "AMT": [50, NAN], "DV": [NAN, 2.5]}),
    "R's NA": ("a,b\n1,NA\nNA,x\n3,y\n", {"a": [1, NAN, 3], "b": ["NA", "x", "y"]}),
    "quoted lots": ('lot,x\n"2.1",0\n"2.10",1\n', {"lot": ["2.1", "2.10"], "x": [0, 1]}),
    "quoted zeros": ('lot,x\n"03",0\n"10",1\n', {"lot": ["03", "10"], "x": [0, 1]}),
    "R's factors": ('"lot","x"\n"1",0\n"2",1\n', {"lot": ["1", "2"], "x": [0, 1]}),
    "all quoted": ('"lot","x"\n"03","0.5"\n"10","1"\n', {"lot": ["03", "10"], "x": [0.5, 1]}),
    "quoted decimal commas": ('n,x\n1,"0,5"\n2,"1,5"\n', {"n": [1, 2], "x": [0.5, 1.5]}),
    "a mark for each column": ('a,b\n1.5,"0,5"\n2.5,"1,5"\n', {"a": [1.5, 2.5], "b": [0.5, 1.5]}),
    "grouped digits": ("a;b\n1.250;0,5\n2.500;1,5\n", {"a": [1250, 2500], "b": [0.5, 1.5]}),
    "one column": ("total cost\n1,5\n20,25\n", {"total cost": [1.5, 20.25]}),
    "dates": (
        "day,x\n01.02.2026,1\n13.02.2026,2\n",
        {"day": ["01.02.2026", "13.02.2026"], "x": [1, 2]},
    ),
    "long ids": (
        "id,x\n123456789012345678,1\n,\n9,2\n",
        {"id": [123456789012345678, 9], "x": [1, 2]},
    ),
    "a line break in a note": (
        'x,note\n1,"two\nlines"\n2,b\n',
        {"x": [1, 2], "note": ["two\nlines", "b"]},
    ),
}


@pytest.mark.parametrize("case", READ)
def test_an_ordinary_file_needs_no_keyword(tmp_path, case):
    text, expected = READ[case]
    pd.testing.assert_frame_equal(read(tmp_path, text), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["5%", "10%"], [5, 10]),
        (["$120.5", "$80"], [120.5, 80]),
        (["5 mg", "2.5 mg"], [5, 2.5]),
        (["1/3", "2/3"], [1 / 3, 2 / 3]),
    ],
)
def test_amounts_are_said_and_a_keyword_settles_them(tmp_path, cells, values):
    text = f"a,b\n{cells[0]},1\n{cells[1]},2\n"
    with pytest.warns(oed.SpecificationWarning, match=r"numeric=\['a'\]"):
        read(tmp_path, text)
    assert read(tmp_path, text, numeric="a")["a"].tolist() == values
    assert read(tmp_path, text, categorical="a")["a"].tolist() == cells


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a,b\nknots,fathoms\n1,2\n3,4\n", "units=True", {"units": True}, [1, 3]),
        ("a,b\n1,1\nn.d.,2\n", r"line 3 .*missing=\['n.d.'\]", {"missing": "n.d."}, [1, NAN]),
        ("a,b\n0,1\n5 mg,2\n", r"numeric=\['a'\]", {"numeric": ["a"]}, [0, 5]),
        ("a,b,\np,q,r\ns,t,u\nv,w,x\n", "header=1 or header=2", {"header": 1}, ["p", "s", "v"]),
    ],
)
def test_the_error_names_the_keyword(tmp_path, text, message, options, expected):
    with pytest.raises(oed.SpecificationError, match=message):
        read(tmp_path, text)
    np.testing.assert_equal(read(tmp_path, text, **options).iloc[:, 0].tolist(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n1.125,"61,2"\n2.375,"70,5"\n', "could be 1.125 or 1125"),
        ("metal base\nNi KOH\nCu KOH\nNi TEA\n", "read as one column"),
        ("Trial,two\nm,b\np,x\nq,x\np,y\nq,y\n", "header=1 or header=2"),
        ("By,Ann\nFor,Bob\n\nmetal,base\nNi,KOH\nCu,TEA\n", "header=1 or header=4"),
        ("id,x\nA,2\nB,4\nC,6\nMean,4\n", "'Mean', was read as a candidate"),
        ("a\tb\n1\t5\t6\n2\t7\t8\n", "taken for row labels"),
        ("site,x\nnorth,1\nNorth,2\n", "both 'north' and 'North'"),
    ],
)
def test_a_doubtful_reading_is_said(tmp_path, text, message):
    with pytest.warns(oed.SpecificationWarning, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y", "%d.%m.%y", "%Y-%m-%d", "%d %b %Y", '"%B %d, %Y"']
)
def test_dates_become_dates_with_dayfirst(tmp_path, spelling):
    days = [pd.Timestamp("2026-02-01"), pd.Timestamp("2026-02-13")]
    text = "x,day\n" + "".join(f"1,{day.strftime(spelling)}\n" for day in days)
    assert read(tmp_path, text, dayfirst=True)["day"].tolist() == days


@pytest.mark.parametrize("before", [3, 3 * source.SAMPLE_ROWS])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("1,2", "Line {} has 2 cells"),
        ("1,2,x,4", "Line {} has 4 cells"),
        ("1,2o,x", "line {} has '2o'"),
        ('1,2,"x\n3,4,y', "Line {} is not valid CSV"),
        ('1,2,"x\n3,4,"', "Line {} opens a quotation mark"),
        ("1,2,\0", "Line {} has a NUL"),
    ],
)
def test_a_damaged_row_is_an_error_with_its_line(tmp_path, before, damage, message):
    text = "a,b,c\n" + "1,2.5,x\n" * before + f"{damage}\n" + "5,6,z\n" * 3
    with pytest.raises(oed.SpecificationError, match=message.format(before + 2)):
        read(tmp_path, text)


def test_the_rows_beyond_the_sample_can_still_change_a_column(tmp_path):
    start = "a;b\n" + "1;2\n" * 2 * source.SAMPLE_ROWS
    assert read(tmp_path, start + "1,5;NA\n").iloc[-1].fillna(-1).tolist() == [1.5, -1]
    with pytest.raises(oed.SpecificationError, match="decimal="):
        read(tmp_path, start + "1.250;2\n")


def test_every_digit_of_a_float_is_read(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(0, 5, (2000, 2)), columns=["a", "b"])
    assert read(tmp_path, table.to_csv(index=False)).equals(table)


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(oed.UnsupportedError, match="12 bytes, and the limit is 10"):
        read(tmp_path, "a,b\n1,2\n3,4\n")


def workbook(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)
    return path


ROWS = [["x", "note"], [1, "a"], [2, "b"]]


def test_formatting_far_below_the_table_is_not_content(tmp_path):
    def bold(sheet):
        sheet["XFD1048576"].font = openpyxl.styles.Font(bold=True)

    assert len(oed.Space.read(workbook(tmp_path / "a.xlsx", ROWS, bold))) == 2


def test_content_too_far_out_is_refused(tmp_path):
    path = workbook(tmp_path / "a.xlsx", ROWS, lambda sheet: sheet.cell(1048576, 16384, 1))
    with pytest.raises(oed.UnsupportedError, match="column XFD and row 1,048,576"):
        oed.Space.read(path)


def test_a_formula_gives_its_saved_value_even_if_that_is_empty(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [*ROWS, [3, '=IF(A4>2,"",1)']])
    with pytest.raises(oed.SpecificationError, match="formula in B4 has no saved value"):
        oed.Space.read(path)
    with zipfile.ZipFile(path) as unsaved, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved:
        for name in unsaved.namelist():
            saved.writestr(name, unsaved.read(name).replace(b'r="B4"', b'r="B4" t="str"'))
    assert oed.Space.read(tmp_path / "b.xlsx").points["note"].isna().tolist() == [
        False,
        False,
        True,
    ]


def test_merged_levels_dates_and_numbers_stored_as_text(tmp_path):
    day = datetime.datetime(2026, 2, 1)
    rows = [["g", "day", "x", "lot", "n"], ["p", day, "1.5", "01", 1], [None, day, "2", "02", 2]]
    path = workbook(tmp_path / "a.xlsx", rows, lambda sheet: sheet.merge_cells("A2:A3"))
    last = oed.Space.read(path).points.iloc[1].tolist()
    assert last == ["p", "2026-02-01 00:00:00", 2.0, "02", 2]


def test_open_document_and_old_excel_files(tmp_path):
    pytest.importorskip("odf")
    old = pytest.importorskip("xlwt").Workbook()
    sheet = old.add_sheet("points")
    for (i, j), cell in np.ndenumerate(np.array(ROWS, dtype=object)):
        sheet.write(i, j, cell)
    old.save(tmp_path / "a.xls")
    expected = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    expected.to_excel(tmp_path / "a.ods", index=False)
    for name in ("a.xls", "a.ods"):
        pd.testing.assert_frame_equal(oed.Space.read(tmp_path / name).points, expected)


def test_an_error_in_a_cell_is_no_missing_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [*ROWS, ["#DIV/0!", "c"], [-99, "d"]])
    with pytest.raises(oed.SpecificationError, match="line 4 has '#DIV/0!'"):
        oed.Space.read(path)
    assert oed.Space.read(path, missing=["#DIV/0!", "-99"]).points["x"].count() == 2


def test_a_workbook_of_runs_may_have_notes_and_formulas_beside_them(tmp_path):
    def add_notes(sheet):
        sheet["C2"] = "=A2*2"
        sheet.parent.create_sheet("Read me", 0).append(["Ask Ann", "before use"])

    path = workbook(tmp_path / "a.xlsx", ROWS, add_notes)
    assert oed.Space.grid(x=[1, 2]).read_runs(path)["x"].tolist() == [1, 2]


@pytest.mark.parametrize(("last", "expected"), [("T9", "T9"), ("T9 ", "T9"), ("'=T9", "=T9")])
def test_a_long_column_of_ids(tmp_path, last, expected):
    ids = [f"S{j}" for j in range(2 * source.SAMPLE_ROWS)]
    text = "id,x,gap\n" + "".join(f'{name},"a,b",\n' for name in ids) + f"{last},c,1\n"
    assert read(tmp_path, text)["id"].tolist() == [*ids, expected]
    with pytest.raises(oed.SpecificationError, match=f"Line {len(ids) + 3} has 2 cells"):
        read(tmp_path, text + 'U1,"a,b"\n')


@pytest.mark.parametrize("before", range(3, 6))
def test_a_long_row_is_found_where_a_piece_begins(tmp_path, monkeypatch, before):
    monkeypatch.setattr(delimited, "PIECE_BYTES", 14)
    with pytest.raises(oed.SpecificationError, match=f"Line {before + 2} has 3 cells"):
        read(tmp_path, "a,b\n" + "1,2\n" * before + "1,2,3\n" + "1,2\n" * 9)


@pytest.mark.parametrize("size", [1, 5, 11])
@pytest.mark.parametrize("case", READ)
def test_reading_in_pieces_changes_nothing(tmp_path, monkeypatch, case, size):
    monkeypatch.setattr(delimited, "PIECE_BYTES", size)
    text, expected = READ[case]
    pd.testing.assert_frame_equal(read(tmp_path, text), pd.DataFrame(expected))


def test_labels_keep_their_spelling_in_a_piece_without_words(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "PIECE_BYTES", 4000)
    lots = ["old"] * 2 * source.SAMPLE_ROWS + ["01"] * 2000
    text = "lot,x\n" + "".join(f'"{lot}",1\n' for lot in lots)
    assert read(tmp_path, text)["lot"].tolist() == lots
