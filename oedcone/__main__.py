"""`python -m oedcone`: solve and cross-check the README's example, and list the solvers found."""

import sys

import numpy as np

import oedcone as oed
from oedcone.solvers.conic.backend import installed
from oedcone.solvers.methods import METHODS


def main() -> int:
    """Returns 0 if the example is proven optimal and the methods agree."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    space = oed.Space.grid(
        temp=np.linspace(20, 80, 13), time=[5, 10, 15, 20], catalyst=["Pd", "Pt"]
    ).where("temp + 2 * time <= 110")
    problem = oed.Problem(
        space,
        oed.Linear("temp * time + I(temp**2) + catalyst"),
        oed.D(),
        constraints=[
            oed.share("catalyst == 'Pt'") <= 0.3,
            (oed.mean("temp * time") <= 450).named("energy"),
            oed.weights <= 0.15,
        ],
    )
    result, check = problem.solve(), problem.cross_check()
    print(f"oedcone {oed.__version__}", problem, result, check, sep="\n\n")
    print(f"\nMethods: {', '.join(METHODS)}\nSolvers found by cvxpy: {', '.join(installed())}")
    return 0 if result.is_optimal and check.agree else 1


if __name__ == "__main__":
    sys.exit(main())
