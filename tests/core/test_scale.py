"""Regressors that stay where they are; a slice of the stress run; and what importing loads."""

import os
import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from pytest import approx

import oedcone as oed
from benchmarks import stress
from benchmarks.problems import gauss
from tests.reference import variances

on = oed.Problem.from_regressors


@pytest.mark.parametrize("seed", range(120))
def test_hard_input(seed):
    assert stress.check(seed)[1:] == ([], None)


def test_the_stress_run_notices_a_false_bound():
    case = next(
        c
        for c in map(stress.generate, range(99))
        if c.label.startswith("plain (12") and c.label.endswith("none")
    )
    problem = case.problem()
    poor = problem.evaluate(np.ones(12))
    claim = type(
        "Claim",
        (),
        {
            "weights": poor.weights,
            "value": poor.value,
            "efficiency_bound": poor.efficiency_bound * 1.0001,
        },
    )
    assert "false bound" in next(stress.faults(case, claim, [problem.solve().weights]))


@pytest.mark.parametrize(
    ("criterion", "floor"), [(oed.D(), 0), (oed.c(np.ones(40)), 0), (oed.I(), 0), (oed.A(), 0.1)]
)
def test_a_memmap_is_not_loaded(tmp_path, criterion, floor):
    np.save(tmp_path / "F.npy", gauss(600_000, 40).astype(np.float32))
    F = np.load(tmp_path / "F.npy", mmap_mode="r")
    tracemalloc.start()
    result = on(F, criterion, [oed.weights[:100] >= floor / 100] if floor else []).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.is_optimal and peak < 0.5 * 8 * F.size


def test_a_dask_cluster_with_a_worker_killed():
    F = da.random.default_rng(0).standard_normal((400_000, 5), chunks=(50_000, 2))
    local = F.compute()
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        stored = F.persist()
        victims = [min(client.run(os.getpid).values())]
        problem = on(stored, oed.D())
        result = problem.solve(tol=1e-9, progress=lambda row: victims and os.kill(victims.pop(), 9))
        assert not victims and result.certificate.verify() >= 1 - 1e-9
        assert variances(local, result.information).max() == approx(5, rel=1e-6)
        sides = [oed.weights <= 0.02, oed.weights[:10] >= 0.01]
        assert on(stored, oed.I(), sides).solve().value == approx(
            on(local, oed.I(), sides).solve().value
        )
        with pytest.raises(oed.SpecificationError, match="NaN at candidate 7"):
            on(da.where(da.arange(400_000)[:, None] == 7, np.nan, stored), oed.D())


def test_the_default_solve_imports_nothing_heavy():
    code = (
        "import sys, numpy, oedcone as oed;"
        "oed.Problem.from_regressors(numpy.vander(range(9), 3), oed.A()).solve();"
        "print({'cvxpy', 'numba', 'matplotlib', 'formulaic', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
