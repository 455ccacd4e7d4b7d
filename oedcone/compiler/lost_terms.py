"""Notice terms that rounding has erased, as it does to x² on the interval from 10⁶ to 10⁶ + 1.

Criteria that need every parameter refuse such a model. I and G accept confounded terms, so they
would silently be taken for a smaller model.
"""

import re

import numpy as np

from oedcone.compiler.experiment import Experiment
from oedcone.display.wording import listing
from oedcone.errors import SpecificationWarning
from oedcone.tracebacks import warn

FAR_FROM_ZERO = 100
"""On an interval so many lengths from 0, rounding can make the powers of a factor dependent."""


def warn_of_lost_terms(experiment: Experiment) -> None:
    """Warn if terms in a factor are confounded, and its interval lies far from 0."""
    region, basis = experiment.space._region, experiment.basis(0)
    if region is None:
        return
    confounded = np.array(experiment.fitted.parameters)[basis.relations.any(axis=1)].tolist()
    for name, interval in region.intervals.items():
        is_far = abs(interval.lo) > FAR_FROM_ZERO * (interval.hi - interval.lo)
        if is_far and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", " ".join(confounded)):
            warn(
                f"The terms {listing(confounded)} cannot be told apart in double precision, so the"
                " predictions are those of a model with fewer terms. The likely cause is that"
                f" {name!r} lies far from 0 for its range: use coded=True, or subtract its centre.",
                SpecificationWarning,
            )
