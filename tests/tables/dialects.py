"""Seeded tables, written in many dialects and edited as a spreadsheet would.

The files are written here with the csv module and openpyxl, never by oedcone. Each check returns
"equal" or "said", and fails if a file is misread in silence.
"""

import csv
import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd

import oedcone as oed

NAMES = ["Temp (°C)", "time", "pH", "dose µg", "Catalyst", "x1", "lot no", "speed", "Lösung"]
WORDS = [["Pd", "Pt", "Ni"], ["low", "high"], ["None", "NA", "Café, fin"], ["a b", "c;d", 'e"f']]
TITLES = ["Plan", "Screening, May 2026", "Trial 7; second try", "Exported 01.02.2026 10:15"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def table(rng):
    """Two to five columns of whole numbers, fractions and words, with distinct rows."""
    size = int(rng.integers(4, 30))
    kinds = [
        lambda: rng.integers(-5, pick(rng, [9, 500, 5000]), size),
        lambda: rng.choice(rng.uniform(-3, 99, 4).round(pick(rng, [1, 2, 3, 9])) + 1 / 64, size),
        lambda: rng.choice(np.arange(1, 7) / 7, size),
        lambda: rng.choice(pick(rng, WORDS), size),
    ]
    names = rng.choice(NAMES, rng.integers(2, 6), replace=False)
    found = pd.DataFrame({str(name): pick(rng, kinds)() for name in names})
    return found.drop_duplicates(ignore_index=True)


def write(frame, rng, folder):
    """The table in a random format, with random titles, row labels and empty rows."""
    rows = [list(frame.columns), *(list(row) for row in frame.astype(object).to_numpy())]
    separator = pick(rng, [",", ",", ";", "\t", "|", " ", "workbook"])
    if rng.random() < 0.2:
        label = pick(rng, [int, "r{}".format])
        rows = [[label(3 * j) if j else "", *row] for j, row in enumerate(rows)]
    if rng.random() < 0.2:
        rows.insert(int(rng.integers(2, len(rows) + 1)), [""] * len(rows[0]) * (separator != " "))
    title = [pick(rng, TITLES), *[""] * int(rng.integers(2))] if rng.random() < 0.3 else []
    if separator == "workbook":
        book, margin = openpyxl.Workbook(), [None] * int(rng.integers(2))
        for row in [*([line] for line in title), *(margin + row for row in rows)]:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(folder / "table.xlsx")
        return folder / "table.xlsx"
    if rng.random() < 0.3:
        rows = [[str(c).replace(".", ",") if type(c) is float else c for c in row] for row in rows]
    ending, text = pick(rng, ["\n", "\r\n", "\r"]), io.StringIO()
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    quoting = (
        csv.QUOTE_NONNUMERIC if separator == " " and any("" in row for row in rows) else quoting
    )
    text.writelines(line + ending for line in title)
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    path = folder / ("table.txt" if separator == " " else "table.csv")
    encoding = pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    path.write_bytes(text.getvalue().replace("Μ", "µ").encode(encoding))
    return path


def outcome(read, check):
    """An error or a warning must name a line or a keyword. Anything else must be right."""
    with warnings.catch_warnings(action="error"):
        try:
            found = read()
        except (oed.SpecificationError, oed.SpecificationWarning) as error:
            assert re.search(r"[Ll]ine \d|\w=", str(error)), error
            return "said"
    check(found)
    return "equal"


def check_table(seed, folder):
    rng = np.random.default_rng(seed)
    original = table(rng)
    path = write(original, rng, folder)

    def check(space):
        pd.testing.assert_frame_equal(space.points, original, rtol=1e-14, atol=0)

    return outcome(lambda: oed.Space.read(path), check)


def edited(runs, rng):
    """Changed capitals, stray spaces, rounded digits, and columns of results and notes."""
    respellings = [str, str.upper, str.lower, " {} ".format]
    sheet = {pick(rng, ["run", "Run", "RUN"]): np.arange(1, len(runs) + 1)}
    for name, column in runs.items():
        if column.dtype.kind == "f":
            column = column.map(f"{{:.{pick(rng, [7, 9, 15])}g}}".format).map(float)
        elif column.dtype.kind != "i":
            column = column.map(lambda cell: pick(rng, respellings)(cell))
        sheet[pick(rng, respellings)(name)] = column.to_numpy()
    results = np.array([61.2, 7, "failed", "NA", "<0.05", "1,5", "", "see note; redo"], object)
    for name in rng.choice(["y", "count", "weight", "Notes"], rng.integers(3), replace=False):
        sheet[str(name)] = rng.choice(results, len(runs))
    return pd.DataFrame(sheet).sample(frac=1, random_state=rng)


def check_run_sheet(seed, folder):
    rng = np.random.default_rng([seed, 1])
    points = table(rng)
    points["batch"] = rng.choice(["01", "02", "10"], len(points))
    counts = rng.integers(0, 3, len(points)) + (np.arange(len(points)) < 2)
    runs = points.loc[points.index.repeat(counts)]
    path = write(edited(runs.astype({"batch": pick(rng, [str, int])}), rng), rng, folder)
    problem = oed.Problem(points, oed.Linear("1"), oed.D())

    def check(result):
        assert result.counts.tolist() == counts.tolist()

    return outcome(lambda: problem.evaluate(path), check)
