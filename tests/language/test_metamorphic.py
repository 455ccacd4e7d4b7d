"""The answer does not depend on how a problem is spelt. `benchmarks.metamorphic` runs longer."""

import pytest

import oedcone as oed
from benchmarks import metamorphic

pytest.importorskip("polars")
pytest.importorskip("pyarrow")


@pytest.mark.parametrize("seed", range(12))
def test_every_spelling_gives_the_same_answer(seed):
    assert metamorphic.check(seed) == []


def test_a_constraint_that_means_something_else_is_noticed(monkeypatch):
    share = oed.share
    monkeypatch.setattr(oed, "share", lambda *given, **named: share(*given, **named) - 0.1)
    seed = next(s for s in range(99) if "both" in metamorphic.generate(s).limits)
    assert any("by hand" in fault for fault in metamorphic.check(seed))
