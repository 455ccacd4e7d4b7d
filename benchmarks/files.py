"""Reading files, against pandas and against damage: python -m benchmarks.files [section]."""

import collections
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import oedcone as oed
from benchmarks.timing import header, main, row
from tests.tables import dialects

MEASURE = """
import sys, time
import pandas as pd
import oedcone as oed
path, few = sys.argv[1:]
read = lambda path: {}
read(few)
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before, times = peak(), []
for _ in range(3):
    started = time.perf_counter()
    read(path)
    times.append(time.perf_counter() - started)
print(min(times), (peak() - before) / 1024)
"""


def measured(call, path, few):
    """The least seconds, and the megabytes that reading adds to a new process at its peak."""
    output = subprocess.check_output([sys.executable, "-c", MEASURE.format(call), path, few])
    return list(map(float, output.split()))


def speed():
    """A million rows of CSV, and a workbook with formatting in its last row. Linux only."""
    rng, m = np.random.default_rng(0), 1_000_000
    plain = pd.DataFrame(
        {
            "temp": rng.uniform(20, 80, m).round(2),
            "time": rng.integers(5, 60, m),
            "ph": rng.uniform(4, 9, m),
            "catalyst": rng.choice(["Pd", "Pt", "Ni"], m),
        }
    )
    gaps = plain.assign(dose=np.where(rng.random(m) < 0.1, np.nan, 1.5))
    cases = {
        "numbers and a category": (plain, {}),
        "semicolons and decimal commas": (plain, {"sep": ";", "decimal": ","}),
        "quoted text and gaps": (gaps.assign(catalyst=gaps["catalyst"] + ", dry"), {}),
        "a different label in each row": (plain.assign(id=[f"S{j}" for j in range(m)]), {}),
    }
    header("file", "pandas, s", "oedcone, s", "ratio", "pandas, MB", "oedcone, MB", "ratio")

    def compare(label, theirs, path, few):
        (a, x), (b, y) = (measured(call, path, few) for call in (theirs, "oed.Space.read(path)"))
        row(label, a, b, b / a, x, y, y / max(x, 1))

    with tempfile.TemporaryDirectory() as folder:
        path, few = f"{folder}/many.csv", f"{folder}/few.csv"
        for label, (table, style) in cases.items():
            table.to_csv(path, index=False, **style)
            table[:9].to_csv(few, index=False, **style)
            compare(label, f"pd.read_csv(path, **{style})", path, few)
        path, few = f"{folder}/far.xlsx", f"{folder}/few.xlsx"
        plain[:3].to_excel(few, index=False)
        book = openpyxl.load_workbook(few)
        book.active["A1048576"].font = openpyxl.styles.Font(bold=True)
        book.save(path)
        compare(
            "three rows, and a bold cell in row 1,048,576",
            "pd.read_excel(path, engine='openpyxl')",
            path,
            few,
        )


def round_trips(count=5000):
    """Generated tables in many dialects, and sheets edited as a spreadsheet would edit them."""
    tally = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            for check in (dialects.check_table, dialects.check_run_sheet):
                try:
                    tally[f"{check.__name__}: {check(seed, Path(folder))}"] += 1
                except Exception as error:
                    tally["faults"] += 1
                    print(f"{check.__name__}({seed}): FAULT {error!r}"[:300], flush=True)
    print(dict(sorted(tally.items())))


def damaged(data, rng):
    """The bytes with a few spans dropped, repeated or replaced by troublesome ones."""
    pieces = [*(bytes([b]) for b in b"\",;\t\r\n\0 '#.-\xff"), b"1e999", b"9" * 5000, b"\r\n" * 9]
    for _ in range(rng.integers(1, 5)):
        start = int(rng.integers(len(data) + 1))
        end = start + int(rng.choice([0, 1, 1, 7, 200]))
        repeated = data[start:end] * int(rng.choice([0, 2, 50]))
        new = repeated if rng.random() < 0.4 else pieces[rng.integers(len(pieces))]
        data = data[:start] + new + data[end:]
    return data


def fuzz(count=20_000):
    """Damaged files may be refused, but only by one of our errors, and within seconds."""
    tally, slowest = collections.Counter(), 0.0
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", oed.SpecificationWarning)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            rng = np.random.default_rng(seed)
            table = dialects.table(rng)
            path = dialects.write(table, rng, Path(folder))
            path.write_bytes(damaged(path.read_bytes(), rng))
            for read in (oed.Space.read, oed.Space(table).read_runs):
                started = time.perf_counter()
                try:
                    read(path)
                    tally["read"] += 1
                except oed.DesignError:
                    tally["refused"] += 1
                except Exception as error:
                    tally["faults"] += 1
                    print(f"{seed}: {read.__name__}: FAULT {error!r}"[:300], flush=True)
                slowest = max(slowest, time.perf_counter() - started)
    print(dict(tally), f"slowest: {slowest:.2f} s")


if __name__ == "__main__":
    main(speed, round_trips, fuzz)
