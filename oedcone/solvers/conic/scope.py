"""Which conic form takes which program, and up to what size. Needs no cvxpy."""

from typing import Literal, get_args

from oedcone.core.information_function import InformationFunction
from oedcone.core.kiefer import Kiefer
from oedcone.core.program import Program
from oedcone.core.worst_variance import WorstVariance

Form = Literal["lp", "socp", "sdp"]
"""A linear, a second-order cone or a semidefinite programme."""

FORMS: tuple[Form, ...] = get_args(Form)

MAX_ENTRIES = 5e7
"""Non-zeros in the conic data and in the solver's dense blocks: several gigabytes at the most."""


def form_refusal(form: str, program: Program) -> str | None:
    """Why this form cannot state the program, or would not fit in memory."""
    criteria = [term.criterion for term in program.terms]
    if form == "lp":
        if reason := elfving_refusal(program):
            return reason
    elif form == "socp" and not all(_is_quadratic(criterion) for criterion in criteria):
        return "second-order cones express D, A, I, c and G, but not E or Phi(p)"
    entries = model_entries(form, program)
    if entries > MAX_ENTRIES:
        return (
            f"the {form.upper()} would have about {entries:.0e} entries, and the limit is"
            f" {MAX_ENTRIES:.0e}"
        )
    return None


def elfving_refusal(program: Program) -> str | None:
    """Why Elfving's linear programme does not apply."""
    term = program.single
    if term is None or not isinstance(term.criterion, Kiefer) or len(term.criterion.sizes) > 1:
        return "Elfving's linear programme is for the c criterion of one model"
    if term.candidates.responses > 1:
        return "Elfving's linear programme is for a single response"
    if not program.polytope.is_simplex or len(term.candidates.fixed):
        return "Elfving's linear programme admits no side constraints or existing runs"
    return None


def _is_quadratic(criterion: InformationFunction) -> bool:
    return not isinstance(criterion, Kiefer) or criterion.p in (0, -1)


def model_entries(form: str, program: Program) -> float:
    """An estimate of the model's size. A PSD cone of order s costs a dense block of (s²/2)²."""
    entries = 0.0
    for candidates, criterion in program.terms:
        n, k = criterion.span.shape
        points = len(criterion.labels) if isinstance(criterion, WorstVariance) else 0
        if form == "sdp":
            spectral = isinstance(criterion, Kiefer) and criterion.smooth
            blocks = 2 * k if spectral and not _is_quadratic(criterion) else 0
            order = n + k if _is_quadratic(criterion) else n
            entries += (program.size + points) * (n * n / 2 + 10)
            entries += (order**2 / 2) ** 2 + blocks * (k * k / 2) ** 2
        else:
            entries += program.size * candidates.responses * (n + 10) * (points or k) + points * 1e4
    return entries
