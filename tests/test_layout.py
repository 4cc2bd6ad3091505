"""Imports go one way, and nothing private comes from MNE."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1] / "mne_anisbem"
# A part may import those after it.
ORDER = """__main__ cli _cli cohort report compare sensitivity referencing dipole
forward _arguments io solution subject model _layer_constructors _mesh_constructors
_subject_labels t1 segmentation tensors datasets _demo
analytic _series _methods_text _viz _storage _fitting _gain _discretisation _builders
_head _image_checks _registration _segmenting _mne _geometry _labels _conductivity
_diffusion
_files _voxel_fem _solver _tetrahedral_fem _symmetric_bem _compute _support""".split()
CORE = set(ORDER[ORDER.index("_voxel_fem") : -1])  # arrays in and out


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
        allowed = {*ORDER[ORDER.index(part) :], "__version__"}
        allowed &= CORE if part in CORE else allowed
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top != "mne_anisbem" or rest[0] in allowed, (path, rest)
            assert top != "mne" or part not in CORE, path


def test_no_two_modules_share_a_name():
    names = [path.name for path in ROOT.rglob("[!_]*.py")]
    assert len(names) == len(set(names))


def test_nothing_private_comes_from_mne():
    for path in ROOT.rglob("*.py"):
        names = " ".join(imports(path)) + path.read_text("utf-8")
        assert not re.search(r"(?<![\w.])mne(\.\w+)*\._[a-z]", names), path


def test_nothing_sets_mnes_log_level_behind_the_lock():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_support/verbosity.py"}:
        found = re.search(
            r"@mne.verbose|_log_level|verbose=False", path.read_text("utf-8")
        )
        assert not found, path


def test_importing_loads_nothing_heavy():
    code = "import sys, mne_anisbem; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_module_reads_anothers_private_attributes():
    for path in ROOT.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        used = [n for n in nodes if isinstance(n, ast.Attribute)]
        own = {n.attr for n in used if ast.unparse(n.value) == "self"}
        own |= {"_replace", "_asdict", "_fields"}  # of named tuples
        foreign = {n.attr for n in used if re.match("_[a-z]", n.attr)} - own
        assert not foreign, path
