"""Up to a hundred million candidates out of core: python -m benchmarks.scale [section]."""

import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

import oedcone as oed
from benchmarks.timing import header, main, row

SIZES = (1_000_000, 10_000_000, 100_000_000)
CHUNK = 500_000


def _block(path, first):
    return np.load(path, mmap_mode="r")[first : first + CHUNK]


def _write(folder):
    """Standard normal rows with 10 columns, written without mapping the file."""
    path = Path(folder) / "F.npy"
    with path.open("wb") as file:
        fields = {"descr": "<f8", "fortran_order": False, "shape": (SIZES[-1], 10)}
        np.lib.format.write_array_header_1_0(file, fields)
        for seed in range(SIZES[-1] // CHUNK):
            np.random.default_rng(seed).standard_normal((CHUNK, 10)).tofile(file)
    return path


def _report(label, F, memory):
    started = time.perf_counter()
    result = oed.Problem.from_regressors(F, oed.D()).solve()
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10 if memory else "mapped"
    assert result.is_optimal
    row(label, f"{len(F):,}", seconds, 1e6 * seconds / len(F), 1 - result.efficiency_bound, peak)


def out_of_core():
    """D on an 8 GB file: through two Dask workers on this machine, then as a memmap."""
    from dask import delayed

    header("source", "m", "seconds", "seconds per million", "proven gap", "client's peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path = _write(folder)
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, memory_limit=0, **options) as cluster, Client(cluster):
            for label, m in [("Dask, warm-up", CHUNK * 2), *(("Dask", m) for m in SIZES)]:
                parts = [delayed(_block)(path, first) for first in range(0, m, CHUNK)]
                F = da.concatenate([da.from_delayed(part, (CHUNK, 10), float) for part in parts])
                _report(label, F, True)
        for m in SIZES:
            _report("memmap", np.load(path, mmap_mode="r")[:m], False)


if __name__ == "__main__":
    main(out_of_core)
