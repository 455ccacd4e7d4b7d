"""Which conic form takes which program, and up to what size. This module does not import cvxpy."""

from typing import Literal, get_args

from oedcone.core.information_function import InformationFunction
from oedcone.core.kiefer import Kiefer
from oedcone.core.program import Program
from oedcone.core.worst_variance import WorstVariance

Form = Literal["lp", "socp", "sdp"]
"""A linear, a second-order cone or a semidefinite programme."""

FORMS: tuple[Form, ...] = get_args(Form)

MAX_ENTRIES = 5e7
"""The most non-zeros in the conic data and the solver's dense blocks: several gigabytes."""

OVERHEAD_ENTRIES = 10
"""A rough allowance, beside a candidate's regressors, for the entries of its cones and bounds."""

ENTRIES_PER_PREDICTION_POINT = 1e4
"""A rough allowance for the cvxpy objects that the SOCP builds for each prediction point of G."""


def form_refusal(form: Form, program: Program) -> str | None:
    """Why this form cannot state the program or would not fit in memory; None if it can."""
    if form == "lp" and (reason := elfving_refusal(program)):
        return reason
    if form == "socp" and not all(_has_socp_form(term.criterion) for term in program.terms):
        return "second-order cones express D, A, I, c and G, but not E or Phi(p)"
    entries = model_entries(form, program)
    if entries > MAX_ENTRIES:
        return (
            f"the {form.upper()} would have about {entries:.0e} entries, and the limit is"
            f" {MAX_ENTRIES:.0e}"
        )
    return None


def elfving_refusal(program: Program) -> str | None:
    """Why Elfving's linear programme does not apply, or None if it does."""
    term = program.single
    if term is None or not isinstance(term.criterion, Kiefer) or len(term.criterion.sizes) > 1:
        return "Elfving's linear programme is for the c criterion of one model"
    if term.candidates.responses > 1:
        return "Elfving's linear programme is for a single response"
    if not program.polytope.is_simplex or len(term.candidates.fixed):
        return "Elfving's linear programme admits no side constraints or existing runs"
    return None


def _has_socp_form(criterion: InformationFunction) -> bool:
    """Whether this is G, D (p = 0), or one of A, I and c (p = −1)."""
    if isinstance(criterion, Kiefer):
        return criterion.p in (0, -1)
    return isinstance(criterion, WorstVariance)


def model_entries(form: Form, program: Program) -> float:
    """An estimate of the number of entries that a solver would store for the model."""
    entries = 0.0
    for candidates, criterion in program.terms:
        n, k = criterion.span.shape
        points = len(criterion.labels) if isinstance(criterion, WorstVariance) else 0
        if form == "sdp":
            entries += (program.size + points) * (n * n / 2 + OVERHEAD_ENTRIES)
            entries += _dense_block_entries(criterion)
        else:
            target_columns = points or k
            coefficients = program.size * candidates.responses * target_columns
            entries += coefficients * (n + OVERHEAD_ENTRIES) + points * ENTRIES_PER_PREDICTION_POINT
    return entries


def _dense_block_entries(criterion: InformationFunction) -> float:
    """The entries for a criterion's semidefinite cones. One of order s costs about (s²/2)²."""
    n, k = criterion.span.shape
    if _has_socp_form(criterion):  # The information matrix is bordered by k rows and columns.
        return float(((n + k) ** 2 / 2) ** 2)
    eigenvalue_cones = 2 * k if criterion.smooth else 0  # Phi(p) needs these, and E does not.
    return float((n**2 / 2) ** 2 + eigenvalue_cones * (k * k / 2) ** 2)
