"""The equivalence theorem of one problem, in words and with its numbers."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oedcone.compiler import diagnosis
from oedcone.core.linalg import Array, largest
from oedcone.display import mathml
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted, number
from oedcone.language.criteria import G, I, Phi, Single, c
from oedcone.report.certificate import percent
from oedcone.report.equivalence import Equivalence
from oedcone.tables.columns import own_column

if TYPE_CHECKING:
    from oedcone.report.result import Result

SHOWN = 5


class Explanation(Displayed, str):
    """A string, which notebooks show with typeset mathematics and tables."""

    _parts: list[Block]

    def _blocks(self) -> list[Block]:
        return self._parts


def explain(result: "Result") -> Explanation:
    view = Equivalence(result)
    blocks = [*_theorem(result), *_verdict(result, view), *_constraints(result), *_scope(result)]
    draft = Explanation()
    draft._parts = blocks
    text = Explanation(repr(draft))
    text._parts = blocks
    return text


def _sensitivity(result: "Result") -> tuple[str, str, str]:
    """The theorem's name, the formula of its sensitivity, and what that means."""
    specification, program = result._compiled.specification, result._program
    criterion, candidates = specification.criterion, program.terms[0].candidates
    if not isinstance(criterion, Single) or len(program.terms) > 1:
        return (
            "The equivalence theorem for several aims",
            "∑_j a_j d_j (x)",
            "Each criterion, scenario and efficiency floor has a sensitivity of mean 1. They mix"
            " with the weights of the prior or compound; in a maximin, with the least favourable"
            " weights; for a floor, with its multiplier.",
        )

    def form(middle: str) -> str:
        return f"f(x)^T {middle} f(x)" if candidates.responses == 1 else f"tr (A(x) {middle})"

    if isinstance(criterion, c):
        return (
            "Elfving's theorem",
            form("u u^T"),
            "Here Mu = c. The ray along c leaves the Elfving set, the convex hull of all ±f(x), at"
            " c/√loss, and u is normal to that face. This holds at a singular M too.",
        )
    if isinstance(criterion, I | G):
        which = (
            "the mean"
            if isinstance(criterion, I)
            else "a mix, over the points of largest variance,"
        )
        name = (
            "Φp equivalence theorem for I"
            if isinstance(criterion, I)
            else "equivalence theorem for G"
        )
        return (
            f"The {name}",
            form("M^− L M^−"),
            f"L is {which} of f·fᵀ. A run at x lowers the prediction variance at this rate.",
        )
    assert isinstance(criterion, Phi)
    p, of_all = criterion._p, criterion._of is None
    if p == -math.inf:
        return (
            "The equivalence theorem for E",
            form("W"),
            "W mixes the directions that the design estimates worst. Where that eigenvalue is"
            " repeated there is no gradient, and W comes from the dual problem.",
        )
    part = f"M^− K V^{{{-p - 1:g}}} K^T M^−" if p != -1 else "M^− K K^T M^−"
    middle = (f"M^{{{p - 1:g}}}" if of_all else part).replace("-", "−")
    if p == 0 and of_all:
        return (
            "The Kiefer–Wolfowitz theorem",
            form(middle),
            "It is the prediction variance at x, per run and in units of the error variance.",
        )
    name = (
        "The Kiefer–Wolfowitz theorem for a subsystem"
        if p == 0
        else f"The Φp equivalence theorem for p = {p:g}"
    )
    return (
        name,
        form(middle),
        ("" if of_all else "V is KᵀM⁻K. ") + "Weight at x improves the criterion at this rate.",
    )


def _theorem(result: "Result") -> list[Block]:
    name, formula, meaning = _sensitivity(result)
    polytope = result._program.polytope
    boxed = polytope.lower is not None or polytope.upper is not None
    name += ", box-constrained" * boxed + ", with multipliers" * polytope.has_rows
    lines, height = [rf"\text{{sensitivity}} & d(x) = {formula}"], "d(x)"
    if polytope.has_rows:
        lines.append(r"\text{adjusted} & r(x) = d(x) − ∑_j y_j (b_j (x) − β_j)")
        meaning += " Constraint j charges its multiplier y for a run's use b beyond the limit β."
        height = "r(x)"
    if boxed:
        claim = (
            f"An approximate design is optimal exactly when {height} equals one threshold wherever"
            " the weight is free, is at least that where the weight is at its upper bound, and at"
            " most that elsewhere."
        )
    else:
        claim = (
            f"An approximate design is optimal exactly when {height} stays at or below a threshold"
            " everywhere and touches it at every support point."
        )
    binding = " A multiplier is 0 unless its constraint binds." * polytope.has_rows
    return [Heading(name), mathml.formula(*lines), meaning, claim + binding]


def _points(view: Equivalence, index: Array, most: int = 12) -> Table:
    table = view.table.iloc[index].rename_axis("candidate")
    shares = np.zeros(len(view.table))
    shares[view.support] = view.weights
    columns = {"weight": shares[index], "r(x)" if view.is_adjusted else "d(x)": view.heights[index]}
    if (held := (view.at_upper | view.at_lower)[index] & (shares[index] > 0)).any():
        columns["held at"] = np.where(
            held, np.where(view.at_upper[index], "upper bound", "lower bound"), ""
        )
    named = {own_column(name, table.columns): values for name, values in columns.items()}
    return Table(table.assign(**named), labelled=table.shape[1] == 0, most=most)


def _verdict(result: "Result", view: Equivalence) -> list[Block]:
    compiled, blocks = result._compiled, list[Block]([Heading("This design")])
    if not result.is_feasible:
        broken = result._evaluation.describe_violations()
        return [*blocks, f"It is infeasible, so no bound applies. It breaks: {broken}."]
    if result.value == 0:
        reason = diagnosis.confounding(
            compiled, diagnosis.seen_by(compiled, result._evaluation.index)
        )
        return [*blocks, f"Its value is 0: it cannot estimate {reason or 'the target'}."]
    free, threshold = ~view.at_upper, view.threshold
    top = float(view.heights[free].max(initial=threshold))
    facts = (
        f"The threshold is {number(threshold)}, and the highest point that could take more weight"
        f" has {number(top)}."
    )
    bound = f"Its efficiency is at least {percent(result.efficiency_bound)}."
    if (result.is_optimal and not compiled.specification.is_exact) or view.is_borrowed:
        near = 1e-5 * view.certificate._scale * view.certificate._prices.ceiling
        touching = int(np.count_nonzero(np.abs(view.heights[view.support] - threshold) <= near))
        points = counted(len(view.support), "support point")
        touch = f"It touches the threshold at {touching} of its {points}."
        return [*blocks, f"{facts} {touch} {bound}", _points(view, view.support)]
    if compiled.specification.is_exact:
        blocks.append(_exact(result))
        if result.is_optimal:
            return [*blocks, f"{facts} {bound}", _points(view, view.support)]
    blocks.append(f"{facts} So it does not meet the theorem's condition. {bound}")
    add = np.flatnonzero(free & (view.heights > threshold))
    drop = np.flatnonzero(~view.at_lower & (view.heights < threshold))
    for title, index, sign in (("Add weight at", add, 1), ("Drop or reduce", drop, -1)):
        index = index[largest(sign * view.heights[index], 2000)]
        index = index[np.argsort(-sign * view.heights[index], kind="stable")]
        if (region := compiled.experiment.space._region) is not None:
            index = index[region.apart(view.table.iloc[index], 0.05, SHOWN)]
        if len(index):
            blocks += [Heading(title), _points(view, index[:SHOWN])]
    return blocks


def _exact(result: "Result") -> str:
    certified = result.certificate._certified
    relaxed = percent(math.exp(min(0.0, result._evaluation.log_value - certified.prices.log_upper)))
    text = (
        "Whole runs can seldom meet the condition, so it serves as a bound: this design has at"
        f" least {relaxed} of the value of the best approximate one."
    )
    if certified.search is None:
        return text
    search = (
        f" A search of {counted(certified.search.nodes, 'node')}, each bounded by the same theorem,"
    )
    if result.is_optimal:
        return f"{text}{search} shows that no exact design is better."
    if certified.bound >= 1 - result._tol:
        return f"{text}{search} found the best exact design, which the efficiency refers to."
    return f"{text}{search} has not finished the proof, which is normal for large problems."


def _priced(price: Any, level: Any) -> tuple[str, str]:
    """A constraint's total price, and what loosening its level by 1% would gain."""
    level = list(level.values()) if isinstance(level, dict) else level
    level = np.asarray(level if isinstance(level, list | float | np.ndarray) else 0.0)
    gain = float(np.abs(np.ravel(price) * np.where(np.isfinite(level), level, 0)).sum()) / 100
    total = float(np.sum(price))
    if gain > 1e-8:
        return number(total, 4), f"{gain:.3%}"
    return number(total, 4) if gain == 0 and abs(total) > 1e-9 else "0", ""


def _constraints(result: "Result") -> list[Block]:
    compiled, evaluation, prices, rows = (
        result._compiled,
        result._evaluation,
        result.shadow_prices,
        {},
    )
    for one in compiled.on_weights:
        excess, rounding = one.excess(evaluation.index, evaluation.weights)
        tight = int(np.count_nonzero(np.abs(excess) <= 1e3 * rounding))
        status = "binds" if len(excess) == 1 else f"binds at {tight:,} of {len(excess):,}"
        slack = f"slack {-excess.max(initial=-np.inf):.3g}"
        rows[one.name] = status if tight else slack, one.constraint.right
    for name, floor in compiled.specification.efficiency_constraints.items():
        rows[name] = "binds" if prices[name] < -1e-5 else "slack", floor.level
    if not rows:
        return []
    table = pd.DataFrame(
        [
            (name, "broken" if name in result.violations else status, *_priced(prices[name], level))
            for name, (status, level) in rows.items()
        ],
        columns=["constraint", "status", "shadow price", "1% looser gains"],
    )
    where = "the approximate optimum" if compiled.specification.is_exact else "the optimum"
    note = (
        f"A shadow price is d log(value) / d(right-hand side) at {where}, summed over a"
        " constraint's rows."
    )
    return [Heading("Constraints"), Table(table), note]


def _scope(result: "Result") -> list[Block]:
    certificate = result.certificate
    notes: list[Block] = []
    if not certificate.is_proof:
        notes.append(
            "The region is continuous, so the highest point comes from a search. The bound holds"
            " unless that search missed a peak."
        )
    if certificate.ignores:
        notes.append("The bound accounts for the declared constraints, not those added in cvxpy.")
    return notes
