"""The optimisation problem that a `Problem` stands for."""

import math

from oedcone.compiler.specification import Specification
from oedcone.display import mathml
from oedcone.display.blocks import Block, Facts, Heading, counted
from oedcone.display.wording import listing
from oedcone.language.criteria import Criterion, G, I, Phi, c
from oedcone.language.models.model import Model
from oedcone.language.multiobjective import Maximin


def loss(criterion: Criterion) -> str:
    """The criterion's loss in the notation of `mathml`."""
    if isinstance(criterion, c):
        return "c^T M(w)^− c"
    if isinstance(criterion, I | G):
        return ("mean" if isinstance(criterion, I) else "max") + "_x f(x)^T M(w)^− f(x)"
    if isinstance(criterion, Maximin):
        return "−log min_j efficiency_j (w)"
    if not isinstance(criterion, Phi):
        return "−∑_j a_j log value_j (w)"
    spread, p = "M(w)^{−1}" if criterion._of is None else "K^T M(w)^− K", criterion._p
    if p in (0, -1, -math.inf):
        return {0: "log det", -1: "tr", -math.inf: "λ_{max}"}[p] + f" ({spread})"
    return f"{'−' if p > 0 else ''}tr ({spread})^{{{-p:g}}}".replace("-", "−")


def statement(specification: Specification, model: Model) -> list[Block]:
    experiment, fitted = specification.experiment, specification.experiment.fitted
    objective, scenarios = loss(specification.criterion), len(experiment.rows)
    if scenarios > 1 and not isinstance(specification.criterion, Maximin):
        objective = objective if objective.startswith("log") else f"log ({objective})"
        objective = rf"\text{{the prior mean of }} {objective}"
    unit = "f_i f_i^T" if experiment.rows[0].shape[1] == 1 else "A_i"
    if specification.runs == "free":
        information, feasible = f"∑_i n_i {unit}", "n_i ≥ 0"
        information = f"M_0 + {information}" if experiment.old_runs else information
    elif specification.runs is None:
        information, feasible = f"∑_i w_i {unit}", r"w_i ≥ 0,\text{ } ∑_i w_i = 1"
    else:
        total = f"(M_0 + ∑_i n_i {unit})" if experiment.old_runs else f"∑_i n_i {unit}"
        information = f"{total} / {int(specification.runs) + experiment.old_runs}"
        feasible = rf"n_i ≥ 0,\text{{ }} ∑_i n_i = {specification.runs}"
    feasible += r",\text{ } n_i \text{ whole}" if specification.is_exact else ""
    feasible += r",\text{ and the constraints below}" if specification.constraints else ""
    programme = mathml.formula(
        rf"\text{{minimise}} & {objective}",
        rf"\text{{where}} & M(w) = {information}",
        rf"\text{{subject to}} & {feasible}",
    )
    facts = [
        ("space", experiment.space._summary()),
        ("model", model._summary()),
        (counted(len(fitted.parameters), "parameter"), listing(fitted.parameters, 24)),
        *fitted.notes,
    ]
    if experiment.old_runs:
        facts.append(("existing", counted(experiment.old_runs, "run")))
    shown = list(specification.constraints.values())
    facts += [("" if j else "constraints", repr(one)) for j, one in enumerate(shown[:12])]
    facts += [("", f"… ({len(shown) - 12} more)")] if len(shown) > 12 else []
    kind = "an exact" if specification.is_exact else "an approximate"
    return [
        Heading(f"Problem: {kind} design for {specification.criterion}"),
        programme,
        Facts(facts),
    ]
