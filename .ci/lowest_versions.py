"""Print each dependency that users install, pinned to the lower bound in pyproject.toml.

The output is a requirements file for pip. A dependency without a lower bound is an error.
"""

import tomllib
from pathlib import Path

EXTRAS = ("excel", "scip")
"""The extras that are tested too. MOSEK needs a licence."""

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + optional:
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no lower bound.")
    print(requirement.replace(">=", "==", 1))
