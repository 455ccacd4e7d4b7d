"""Numba renews a cached kernel only when its own file changes, so kernels must use no other."""

import ast
from pathlib import Path

import oedcone

PACKAGE = Path(oedcone.__file__).parent


def imports(path):
    """The dotted names that a source file imports, at any depth."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names


def test_kernels_import_only_a_type_and_the_decorator_from_the_package():
    ours = {name for name in imports(PACKAGE / "solvers/kernels.py") if name.startswith("oedcone")}
    assert ours == {"oedcone.core.linalg.Array", "oedcone.solvers.jit.compiled"}


def test_no_other_file_defines_kernels():
    compilers = ("numba", "oedcone.solvers.jit.compiled")
    compiling = {
        path.name
        for path in PACKAGE.rglob("*.py")
        if any(name.startswith(compilers) for name in imports(path))
    }
    assert compiling == {"jit.py", "kernels.py"}
