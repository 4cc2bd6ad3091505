"""Imports go one way, and nothing private comes from MNE."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "mne_anisbem"
WINGS = "_base _core _formats _images _head _fields _readout _app".split()
# Each wing may import those before it, with this exception. The public modules stand
# with the last.
BARRED = {"_fields": {"_formats", "_images"}}


def imports(path):
    """Yield the modules that a file imports."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), package
            )
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_the_top_of_the_package_has_the_eight_wings():
    private = {path.stem for path in ROOT.glob("_[a-z]*")}
    assert private == set(WINGS)


@pytest.mark.parametrize("wing", WINGS[:-1])
def test_a_wing_imports_only_those_before_it(wing):
    allowed = {*WINGS[: WINGS.index(wing) + 1], "__version__"} - BARRED.get(wing, set())
    for path in (ROOT / wing).rglob("*.py"):
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top != "mne_anisbem" or rest[0] in allowed, (path, rest)


def test_the_code_that_solves_loads_nothing_of_mne():
    paths = [*(ROOT / "_core").rglob("[!_]*.py"), *(ROOT / "_fields").rglob("[!_]*.py")]
    for path in paths:
        assert not any(name.split(".")[0] == "mne" for name in imports(path)), path
    names = [".".join(p.relative_to(ROOT.parent).with_suffix("").parts) for p in paths]
    code = f"import sys, {', '.join(names)}; sys.exit('mne' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_function_passes_on_its_locals():
    for path in ROOT.rglob("*.py"):
        assert "locals()" not in path.read_text("utf-8"), path


def test_the_program_never_looks_into_the_settings():
    for path in ROOT.rglob("*.py"):
        found = re.search(
            r"\.settings(\[|\.get)|in [\w.]+\.settings\b(?!\.)", path.read_text("utf-8")
        )
        assert not found, path


def test_nothing_private_comes_from_mne():
    for path in ROOT.rglob("*.py"):
        names = " ".join(imports(path)) + path.read_text("utf-8")
        assert not re.search(r"(?<![\w.])mne(\.\w+)*\._[a-z]", names), path


def test_nothing_sets_mnes_log_level_behind_the_lock():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_base/verbosity.py"}:
        found = re.search(
            r"@mne.verbose|_log_level|verbose=False", path.read_text("utf-8")
        )
        assert not found, path


def test_importing_loads_nothing_heavy():
    code = "import sys, mne_anisbem; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
