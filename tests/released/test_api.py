"""A program written against a released version keeps working."""

import json
from pathlib import Path

import pytest

import oedcone as oed
from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("api_*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, now):
    """Why a call that fitted the `released` parameters might not fit those of `now`."""
    if released is None:
        return []
    if now is None:
        return ["it can no longer be called"]
    found, current = [], {name: (kind, default) for name, kind, default in now}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if all(kind != other for _, other, _ in now):
                found.append(f"*{name} is gone")
        elif name not in current or current[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is gone, or is passed in another way")
        elif kind in POSITIONAL and list(current).index(name) != place:
            found.append(f"{name} has moved")
        elif default is not None and current[name][1] != default:
            found.append(f"the default of {name} has changed")
    known = {name for name, _, _ in released}
    return found + [
        f"{name} is new and has no default"
        for name, kind, default in now
        if name not in known and default is None and not kind.startswith("VAR_")
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_signatures_remain(release):
    released, now = json.loads(release.read_text(encoding="utf-8")), surface()
    assert [name for name in released if name not in now] == []
    broken = {name: breaks(parameters, now[name]) for name, parameters in released.items()}
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}


def test_the_comparison_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]) == []
    for changed in (
        [a],
        [b, a],
        [a, ["b", "KEYWORD_ONLY", "1"]],
        [a, ["b", "POSITIONAL_OR_KEYWORD", "2"]],
        [a, b, ["c", "KEYWORD_ONLY", None]],
        None,
    ):
        assert breaks([a, b], changed)


def test_released_method_names_remain():
    plan = oed.Problem.from_regressors([[1, 0], [0, 1]], oed.D()).plan()
    assert set(plan.table.index) >= {
        *("working-set", "frank-wolfe", "away-step", "exchange", "multiplicative"),
        *("interior-point", "simplex", "lp", "socp", "sdp"),
        *("round", "kl-exchange", "branch-and-bound", "misocp"),
    }


def test_released_errors_keep_their_bases():
    for name in ("Specification", "NotEstimable", "Infeasible", "Unsupported", "Solver"):
        assert issubclass(getattr(oed, f"{name}Error"), oed.DesignError)
    assert issubclass(oed.SpecificationError, ValueError)
    assert issubclass(oed.ConvergenceWarning, UserWarning)
