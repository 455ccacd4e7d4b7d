"""The optimisation problem that a `Problem` stands for, as its display shows it.

The formulas are in the notation of `oedcone.display.mathml`.
"""

import math

from oedcone.compiler.specification import Specification
from oedcone.display import mathml
from oedcone.display.blocks import Block, Facts, Heading, counted
from oedcone.display.wording import listing
from oedcone.language.criteria import Criterion, G, I, Phi, c
from oedcone.language.models.model import Model
from oedcone.language.multiobjective import Compound, Maximin

# Longer lists are cut, so that the display fits on a screen.
MAX_PARAMETERS = 24
MAX_CONSTRAINTS = 12


def statement(specification: Specification, model: Model) -> list[Block]:
    """State the problem as a mathematical programme, followed by its parts."""
    kind = "an exact" if specification.is_exact else "an approximate"
    programme = mathml.formula(
        rf"\text{{minimise}} & {_objective(specification)}",
        rf"\text{{where}} & M(w) = {_information(specification)}",
        rf"\text{{subject to}} & {_feasible_designs(specification)}",
    )
    return [
        Heading(f"Problem: {kind} design for {specification.criterion}"),
        programme,
        Facts(_parts(specification, model)),
    ]


def _objective(specification: Specification) -> str:
    """The loss, or under a prior the mean of its logarithm."""
    loss = _loss(specification.criterion)
    has_prior = len(specification.experiment.rows) > 1
    if not has_prior or isinstance(specification.criterion, Maximin):
        return loss
    log_loss = loss if loss.startswith("log") else f"log ({loss})"
    return rf"\text{{the prior mean of }} {log_loss}"


def _loss(criterion: Criterion) -> str:
    if isinstance(criterion, c):
        return "c^T M(w)^− c"
    if isinstance(criterion, I):
        return "mean_x f(x)^T M(w)^− f(x)"
    if isinstance(criterion, G):
        return "max_x f(x)^T M(w)^− f(x)"
    if isinstance(criterion, Maximin):
        return "−log min_j efficiency_j (w)"
    if isinstance(criterion, Compound):
        return "−∑_j a_j log value_j (w)"
    if not isinstance(criterion, Phi):
        return "1 / value (w)"
    covariance = "M(w)^{−1}" if criterion._of is None else "K^T M(w)^− K"
    p = criterion._p
    named = {0: "log det", -1: "tr", -math.inf: "λ_{max}"}
    if p in named:
        return f"{named[p]} ({covariance})"
    sign = "−" if p > 0 else ""
    power = f"{-p:g}".replace("-", "−")
    return f"{sign}tr ({covariance})^{{{power}}}"


def _information(specification: Specification) -> str:
    """The formula of M, in which M_0 stands for the existing runs."""
    experiment, runs = specification.experiment, specification.runs
    responses = experiment.rows[0].shape[1]
    of_one_run = "f_i f_i^T" if responses == 1 else "A_i"
    if runs is None:
        return f"∑_i w_i {of_one_run}"
    of_new_runs = f"∑_i n_i {of_one_run}"
    if runs == "free":
        return f"M_0 + {of_new_runs}" if experiment.existing_runs else of_new_runs
    total = f"(M_0 + {of_new_runs})" if experiment.existing_runs else of_new_runs
    return f"{total} / {int(runs) + experiment.existing_runs}"


def _feasible_designs(specification: Specification) -> str:
    if specification.runs is None:
        conditions = r"w_i ≥ 0,\text{ } ∑_i w_i = 1"
    elif specification.runs == "free":
        conditions = "n_i ≥ 0"
    else:
        conditions = rf"n_i ≥ 0,\text{{ }} ∑_i n_i = {specification.runs}"
    if specification.is_exact:
        conditions += r",\text{ } n_i \text{ whole}"
    if specification.constraints:
        conditions += r",\text{ and the constraints below}"
    return conditions


def _parts(specification: Specification, model: Model) -> list[tuple[str, str]]:
    """The space, the model, its parameters, any existing runs and the constraints, with labels."""
    experiment = specification.experiment
    parameters = experiment.fitted.parameters
    facts = [
        ("space", experiment.space._summary()),
        ("model", model._summary()),
        (counted(len(parameters), "parameter"), listing(parameters, MAX_PARAMETERS)),
        *experiment.fitted.notes,
    ]
    if experiment.existing_runs:
        facts.append(("existing", counted(experiment.existing_runs, "run")))
    constraints = list(specification.constraints.values())
    for position, constraint in enumerate(constraints[:MAX_CONSTRAINTS]):
        facts.append(("constraints" if position == 0 else "", repr(constraint)))
    if len(constraints) > MAX_CONSTRAINTS:
        facts.append(("", f"… ({len(constraints) - MAX_CONSTRAINTS} more)"))
    return facts
