"""Imports go one way, and nothing private comes from MNE."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1] / "mne_anisbem"
# A part may import those after it.
ORDER = """__main__ cli _commands cohort report compare dipole forward _gain io solution
subject model viz _heads datasets _demo analytic _mne tensors geometry core _text
_memory _files _logging _checks""".split()


def imports(path):
    """Yield the modules that a file imports at its top."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), package
            )
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        allowed = (
            ["core"] if part == "core" else [*ORDER[ORDER.index(part) :], "__version__"]
        )
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top != "mne_anisbem" or rest[0] in allowed, (path, rest)
            assert top != "mne" or part != "core", path


def test_nothing_private_comes_from_mne():
    for path in ROOT.rglob("*.py"):
        names = " ".join(imports(path)) + path.read_text("utf-8")
        assert not re.search(r"(?<![\w.])mne(\.\w+)*\._[a-z]", names), path


def test_importing_loads_nothing_heavy():
    code = "import sys, mne_anisbem; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
