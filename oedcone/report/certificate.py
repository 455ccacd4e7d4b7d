"""The proof behind a result, in the user's parameters and names."""

import math
from typing import Any

import numpy as np

from oedcone.compiler.compiled import CompiledProblem
from oedcone.compiler.constraint_rows import row_prices
from oedcone.core import certificate as core
from oedcone.core.certify import CertifiedDesign
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array
from oedcone.core.threads import one_blas_thread
from oedcone.display.blocks import Block, Displayed, Facts, Heading, number
from oedcone.display.wording import listing
from oedcone.errors import SolverError
from oedcone.language.criteria import Single
from oedcone.report.evaluation import Evaluation, frozen
from oedcone.tracebacks import public_class


class ByConstraint(dict[str, Any]):
    """A dict by constraint name, which also takes the constraint itself as a key."""

    def __missing__(self, key: Any) -> Any:
        if getattr(key, "name", None) in self:
            return self[key.name]
        raise KeyError(f"{key!r} is not among the constraints: {listing(self)}")


@public_class
class Certificate(Displayed):
    """A witness W ⪰ 0 and multipliers, which bound the value of every feasible design.

    W is scaled so that tr(MW) at the optimum is the customary threshold: k for D, the loss for A,
    c, I, G and Phi, the value for E, and 1 for several aims at once.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        proof: tuple[CompiledProblem, CertifiedDesign],
        ignores: tuple[str, ...] = (),
        *,
        own: bool = False,
    ) -> None:
        self._own = own
        self._evaluation, self._ignores = evaluation, ignores
        self._compiled, self._proof = proof
        self._program = self._compiled.program
        self._witness, self._prices = self._proof.witness, self._proof.prices

    @property
    def accounts_for(self) -> tuple[str, ...]:
        """The constraints under which `upper_bound` holds."""
        return tuple(self._compiled.specification.constraints)

    @property
    def ignores(self) -> tuple[str, ...]:
        """Constraints added to the cvxpy model. The bound is true with them, but may be loose."""
        return self._ignores

    @property
    def is_proof(self) -> bool:
        """False on a continuous region, where the bound rests on a search for the worst point."""
        return (
            self._compiled.experiment.space._region is None
            and not self._compiled.prediction_regions
        )

    @property
    def upper_bound(self) -> float:
        """No feasible design has a larger value."""
        with np.errstate(over="ignore"):
            return float(np.exp(self._proof.log_upper))

    @property
    def efficiency_bound(self) -> float:
        """The design's value over `upper_bound`; 0 if the design is infeasible."""
        return self._bound(self._evaluation, self._proof.log_upper)

    @staticmethod
    def _bound(evaluation: Evaluation, log_upper: float) -> float:
        return 0.0 if evaluation.violations else core.efficiency(evaluation.log_value, log_upper)

    @cached_property
    def _scale(self) -> float:
        certified, criterion = self._proof, self._compiled.specification.criterion
        trace, log_value, level = self._prices.ceiling, self._prices.log_upper, 1.0
        if self._own:
            pairs = zip(self._program.terms, self._witness.factors, strict=True)
            roots = (t.candidates.root(certified.index, certified.weights) @ r for t, r in pairs)
            trace, log_value = (
                sum(float(np.square(root).sum()) for root in roots),
                certified.log_value,
            )
        if isinstance(criterion, Single) and len(self._program.terms) == 1:
            level = criterion._level(log_value, self._program.terms[0].criterion.span.shape[1])
        usable = 0 < trace < math.inf and 0 < level < math.inf
        return level / trace / math.exp(self._compiled.log_gain) if usable else 1.0

    @cached_property
    def witness(self) -> Array:
        """W in the model's parameters; with several criteria or scenarios, one W for each."""
        pairs = zip(self._compiled.keys, self._witness.factors, strict=True)
        roots = [self._compiled.experiment.basis(s).transform @ factor for (_, s), factor in pairs]
        stack = np.array([self._scale * root @ root.T for root in roots])
        return frozen(stack[0] if len(stack) == 1 else stack)

    @cached_property
    def _gain(self) -> Array:
        with one_blas_thread():
            return core.sensitivity(self._program, self._witness)

    @cached_property
    def sensitivity(self) -> Array:
        """dᵢ = tr(AᵢW) for each candidate."""
        return frozen(self._scale * self._gain[: len(self._compiled.experiment)])

    @cached_property
    def reduced_sensitivity(self) -> Array:
        """The sensitivity, less each multiplier times the candidate's use beyond its limit."""
        reduced = self._program.polytope.reduced(self._gain, self._prices.multipliers)
        return frozen(self._scale * (reduced[: len(self._compiled.experiment)] + self._allowance))

    @property
    def threshold(self) -> float:
        """At the optimum, the reduced sensitivity of every point that is free of its bounds."""
        evaluation = self._evaluation
        lower, upper = self._program.polytope.bounds(
            evaluation.index if self._own else evaluation.index[:0]
        )
        if (
            self._own
            and (
                free := (evaluation.weights > lower + 1e-9) & (evaluation.weights < upper - 1e-9)
            ).any()
        ):
            levels = self.reduced_sensitivity[evaluation.index[free]]
            return float(np.average(levels, weights=evaluation.weights[free]))
        return self._scale * (self._prices.threshold + self._allowance)

    @property
    def _allowance(self) -> float:
        return float(self._prices.multipliers @ self._program.polytope.rhs)

    @cached_property
    def multipliers(self) -> ByConstraint:
        """Each constraint's multiplier in the units of the sensitivity, signed like its price."""
        factor = self._scale * self._prices.ceiling / self._exponent
        return ByConstraint({name: factor * price for name, price in self._shadow_prices.items()})

    @property
    def _exponent(self) -> float:
        return float(core.normal_mix(self._program, self._witness).sum())

    @cached_property
    def _shadow_prices(self) -> ByConstraint:
        compiled, prices, polytope = self._compiled, self._prices, self._program.polytope
        found: dict[str, Any] = {}
        if compiled.rows:
            surplus = polytope.reduced(self._gain, prices.multipliers) - prices.threshold
            slack = (1 - 1e-6) / compiled.runs if compiled.specification.is_exact else 1e-12
            per_row = row_prices(compiled.on_weights, polytope, prices.multipliers, surplus, slack)
            made = compiled.design(self._proof.index, self._proof.weights)[1].sum()
            for rows, price in zip(compiled.rows, per_row, strict=True):
                shares = compiled.free and "weights" in rows.constraint.difference._units
                unit = rows.sign * self._exponent / prices.ceiling * (made if shares else 1.0)
                found[rows.name] = rows.shaped(price * unit + 0.0)
        mix = core.normal_mix(self._program, self._witness)[self._program.objectives.goals :]
        for (name, floor), multiplier in zip(
            compiled.specification.efficiency_constraints.items(), mix, strict=True
        ):
            found[name] = -float(multiplier) / floor.level
        return ByConstraint({name: found[name] for name in compiled.specification.constraints})

    def verify(self) -> float:
        """Derive the efficiency bound again from the regressors, and return it.

        The value, the feasibility and the pass over all candidates are recomputed, and a tree
        search is replayed. Raises SolverError if the result claims more than that shows.
        """
        with one_blas_thread():
            log_upper = core.price_afresh(self._program, self._witness).log_upper
            if (search := self._proof.search) is not None:
                log_upper = min(log_upper, search.replay())
            bound = self._bound(self._evaluation.afresh(), log_upper)
        if bound < self.efficiency_bound - 1e-9:
            raise SolverError(
                f"The certificate shows an efficiency of {bound}, not {self.efficiency_bound}."
                " Were the regressors changed after the solve?"
            )
        return bound

    def _blocks(self) -> list[Block]:
        facts = [
            ("best value", f"at most {number(self.upper_bound, 9)}"),
            ("efficiency", f"at least {percent(self.efficiency_bound)}"),
            ("threshold", number(self.threshold)),
            ("accounts for", listing(self.accounts_for) or "no side constraints"),
        ]
        if self.ignores:
            facts.append(("ignores", listing(self.ignores)))
        if (search := self._proof.search) is not None:
            facts.append(("tree search", f"{search.nodes:,} nodes"))
        basis = "Certificate" if self.is_proof else "Bound from a search of the region"
        return [Heading(basis), Facts(facts)]


def percent(bound: float) -> str:
    """A lower bound as a percentage, rounded down, with the digits that its gap needs."""
    digits = int(min(7, max(2, -math.log10(max(1 - bound, 1e-9)) - 0.7)))
    return f"{math.floor(min(bound, 1 - 1e-12) * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
