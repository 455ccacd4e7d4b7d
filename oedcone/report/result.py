"""A design, and a proof of how good it is."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.core.certify import CertifiedDesign
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array, weighted
from oedcone.core.regressors import Regressors
from oedcone.display.blocks import Block, Displayed, Facts, Heading, counted, number
from oedcone.language.criteria import I, Single
from oedcone.language.spaces.space import Space
from oedcone.report import precision
from oedcone.report.by_constraint import ByConstraint, Price
from oedcone.report.certificate import Certificate, percent
from oedcone.report.design import Design
from oedcone.report.equivalence import Equivalence
from oedcone.report.evaluation import Evaluation, frozen
from oedcone.report.explanation import Explanation, explain
from oedcone.report.plots.sensitivity import draw_sensitivity
from oedcone.report.support import PossibleSupport, possible_support
from oedcone.tracebacks import public_class

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_class
class Result(Displayed):
    """What `Problem.solve` and `Problem.evaluate` return."""

    def __init__(
        self,
        evaluation: Evaluation,
        certificate: Certificate,
        tol: float,
        method: str,
        stop_reason: str,
        history: list[dict[str, Any]],
    ) -> None:
        self._evaluation, self._certificate, self._tol = evaluation, certificate, tol
        self._method, self._stop_reason, self._history = method, stop_reason, history
        self._compiled, self._program = evaluation.compiled, evaluation.compiled.program

    @classmethod
    def _of(
        cls,
        compiled: CompiledProblem,
        design: CertifiedDesign,
        tol: float,
        history: list[dict[str, Any]],
    ) -> "Result":
        evaluation = Evaluation.solved(compiled, design)
        certificate = Certificate(evaluation, (compiled, design))
        return cls(evaluation, certificate, tol, design.method, design.stop_reason, history)

    @cached_property
    def design(self) -> Design:
        """The support points with their weights, and their counts if the design is exact."""
        evaluation = self._evaluation
        runs = evaluation.counts
        if runs is None and self._compiled.free:  # Weights alone would lose the number of runs.
            runs = evaluation.weights * self._compiled.runs
        return Design(
            self._compiled.experiment.table.iloc[evaluation.index], self._evaluation.shares, runs
        )

    @property
    def space(self) -> Space:
        """The points that `weights` refers to: the candidates, then any points off the list."""
        experiment = self._compiled.experiment
        plain = experiment.table is experiment.space._table and experiment.space._region is None
        return experiment.space if plain else experiment.space._with(experiment.table, _region=None)

    def _everywhere(self, values: Array) -> Array:
        full = np.zeros(len(self._compiled.experiment), dtype=values.dtype)
        full[self._evaluation.index] = values
        return frozen(full)

    @cached_property
    def weights(self) -> Array:
        """A weight for each point of `space`; they sum to 1."""
        return self._everywhere(self._evaluation.shares)

    @cached_property
    def counts(self) -> Array | None:
        """The runs at each point of `space`, or None for an approximate design."""
        return (
            None if self._evaluation.counts is None else self._everywhere(self._evaluation.counts)
        )

    @property
    def value(self) -> float:
        """The criterion in its homogeneous form: larger is better, and efficiencies are ratios."""
        with np.errstate(over="ignore"):
            return float(np.exp(self._evaluation.log_value))

    @property
    def loss(self) -> float:
        """The criterion in its customary form, smaller is better; −log(value) for several aims."""
        criterion, log_value = self._compiled.specification.criterion, self._evaluation.log_value
        if not isinstance(criterion, Single):
            return -log_value
        return criterion._loss(log_value, self._program.terms[0].criterion.span.shape[1])

    @cached_property
    def information(self) -> Array:
        """The information matrix M; with a `Prior`, one for each scenario."""
        compiled, evaluation, found = self._compiled, self._evaluation, []
        for rows, old in zip(compiled.experiment.rows, compiled.experiment.old, strict=True):
            new = weighted(Regressors(rows).take(evaluation.index), evaluation.weights)
            found.append(np.exp(compiled.log_gain) * (new.T @ new + old.T @ old / compiled.runs))
        return frozen(found[0] if len(found) == 1 else np.array(found))

    @property
    def certificate(self) -> Certificate:
        """The witness and multipliers behind `efficiency_bound`."""
        return self._certificate

    @cached_property
    def own_certificate(self) -> Certificate | None:
        """The classical check, with this design's own gradient as the witness; None at value 0.

        Its sensitivity shows where the design lacks weight. Its bound is true but can be loose.
        """
        return self._certificate._by_own_gradient

    @property
    def efficiency_bound(self) -> float:
        """value ≥ this × the best value under the same constraints; 0 for an infeasible design."""
        return self._certificate.efficiency_bound

    @property
    def is_optimal(self) -> bool:
        """Whether `efficiency_bound` is at least 1 − tol."""
        return self.efficiency_bound >= 1 - self._tol

    @property
    def is_feasible(self) -> bool:
        """Whether the design meets every constraint. Only `evaluate` returns one that does not."""
        return not self._evaluation.violations

    @property
    def violations(self) -> ByConstraint[float]:
        """The constraints that the design breaks, and by how much."""
        return ByConstraint(self._evaluation.violations)

    @property
    def shadow_prices(self) -> ByConstraint[Price]:
        """d log(value) / d(right-hand side) at the optimum, in the shape of each right-hand side.

        For an exact problem they are those of its relaxation.
        """
        return ByConstraint(self._certificate._shadow_prices)

    @property
    def method(self) -> str:
        """The method that found the design."""
        return self._method

    @property
    def stop_reason(self) -> str:
        """Why the method stopped."""
        return self._stop_reason

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration, with `value`, `efficiency_bound`, `seconds` and the method's own."""
        rows = self._history or [{"value": self.value, "efficiency_bound": self.efficiency_bound}]
        if any(np.ndim(row["value"]) for row in rows):
            frames = [pd.DataFrame(row if np.ndim(row["value"]) else [row]) for row in rows]
            return pd.concat(frames, ignore_index=True).rename_axis("iteration")
        return pd.DataFrame(rows).rename_axis("iteration")

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the equivalence theorem; returns the axes, or an array of them for panels."""
        return draw_sensitivity(self._equivalence(), ax)

    def explain(self) -> "Explanation":
        """The equivalence theorem of this very problem in words, with its numbers."""
        return explain(self._equivalence())

    def possible_support(self) -> "PossibleSupport":
        """Every candidate that supports some c-optimal design, and whether the design is unique.

        For the c criterion with one response and no side constraints.
        """
        return possible_support(self._certificate._compiled)

    def standard_errors(self, runs: float | None = None, sigma: float = 1.0) -> Any:
        """The estimates' standard errors, by parameter, for errors of standard deviation `sigma`.

        `runs` is needed for an approximate design. What the design cannot estimate gets inf.
        With a `Prior` there is a row per scenario.
        """
        return precision.standard_errors(self._evaluation, runs, sigma)

    def correlations(self) -> pd.DataFrame:
        """The estimates' correlation matrix; with a `Prior`, one per scenario."""
        return precision.correlations(self._evaluation)

    def prediction_variance(
        self, points: Any = None, runs: float | None = None, sigma: float = 1.0
    ) -> Array:
        """The variance of the predicted mean at `points`, a table or a space; by default `space`.

        Without `runs`, an approximate design gives the variance for one run, as I and G count it.
        Several responses are summed, and a `Prior` is averaged.
        """
        return precision.prediction_variance(self._evaluation, points, runs, sigma)

    def _equivalence(self) -> Equivalence:
        return Equivalence(self._evaluation, self._certificate, self._tol)

    def _facts(self) -> list[tuple[str, str]]:
        specification, certificate = self._compiled.specification, self._certificate
        basis = "proven" if certificate.is_proof else "from a search of the region"
        rivals = (
            f" against all designs of {specification.runs} runs" if specification.is_exact else ""
        )
        rivals = (
            " against all exact designs"
            if specification.is_exact and specification.runs == "free"
            else rivals
        )
        facts = [
            ("criterion", f"{specification.criterion}{self._averages()}"),
            ("value", f"{number(self.value, 7)} (loss {number(self.loss, 7)})"),
            ("efficiency", f"at least {percent(self.efficiency_bound)}{rivals} ({basis})"),
            ("method", f"{self.method}: {self.stop_reason}"),
        ]
        if not self.is_feasible:
            facts[2] = ("breaks", self._evaluation.describe_violations())
        elif specification.is_exact and not self.is_optimal and certificate.is_proof:
            facts.append(("note", "the proof is unfinished, which is normal for large problems"))
        if certificate.ignores:
            added = counted(len(certificate.ignores), "added constraint")
            facts.append(
                ("note", f"the bound accounts for the declared constraints, not the {added}")
            )
        return facts

    def _averages(self) -> str:
        """Which average each I criterion takes."""
        notes = []
        for part in self._compiled.specification.criterion._parts():
            if isinstance(part, I):
                over = part._over or self._compiled.experiment.space
                noun = "candidate" if part._over is None else "point"
                listed = f"averaged over {counted(len(over), noun)}"
                notes.append(
                    f", {listed if over._region is None else 'integrated over the region'}"
                )
        return "".join(dict.fromkeys(notes))

    def _blocks(self) -> list[Block]:
        verdict = self._certificate._verdict(self._tol)
        heading = Heading(f"{verdict[0].upper()}{verdict[1:]}: {self.design._summary()}")
        return [heading, Facts(self._facts()), self.design._table()]
