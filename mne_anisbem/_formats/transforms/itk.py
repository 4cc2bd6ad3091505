"""The linear transforms of ITK and ANTs: text, MATLAB's binary format and HDF5."""

import re
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from ..._core.grid.image import check_affine
from ..text import parse_numbers, read_lines
from ..volumes.image_files import read_start, reading

# The class, its parameters, and its fixed parameters, which begin with the centre.
_Stage = tuple[str, np.ndarray, np.ndarray]
# For each class, its parameters in order: a letter for what they are, and how many.
# Matrix, Euler angles, versor, quaternion, translation, centre, scale, logarithm of the
# scale, and skew.
_LAYOUTS = {
    "AffineTransform": "m9 t3",
    "MatrixOffsetTransformBase": "m9 t3",
    "Rigid3DTransform": "m9 t3",
    "ScalableAffineTransform": "m9 t3",
    "FixedCenterOfRotationAffineTransform": "m9 t3",
    "CenteredAffineTransform": "m9 c3 t3",
    "Euler3DTransform": "e3 t3",
    "CenteredEuler3DTransform": "e3 c3 t3",
    "QuaternionRigidTransform": "q4 t3",
    "VersorTransform": "v3",
    "VersorRigid3DTransform": "v3 t3",
    "Similarity3DTransform": "v3 t3 s1",
    "ScaleVersor3DTransform": "v3 t3 s3",
    "ScaleSkewVersor3DTransform": "v3 t3 s3 k6",
    "ComposeScaleSkewVersor3DTransform": "v3 t3 s3 k3",
    "ScaleTransform": "s3",
    "ScaleLogarithmicTransform": "l3",
    "TranslationTransform": "t3",
    "IdentityTransform": "",
}


def read_itk(path: Path) -> np.ndarray:
    """Return the matrix, in mm along LPS, from the fixed image to the moving one."""
    read = binary_reader(read_start(path, 120)) or _read_text
    stages = read(path)
    composite = bool(stages) and stages[0][0].lower().startswith("compositetransform")
    if len(stages) == composite or (len(stages) > 1 and not composite):
        raise ValueError(
            f"{path} must hold one transform or one composite, but holds "
            f"{len(stages) - composite}. Give the one from the scan to the T1."
        )
    matrix = np.eye(4)
    for stage in stages[composite:]:  # the last one acts first
        matrix = matrix @ _matrix(*stage, path)
    return check_affine(matrix, f"The matrix in {path}")


def binary_reader(start: bytes) -> Callable[[Path], list[_Stage]] | None:
    """Return the reader for a file that begins like one of ITK's binary ones."""
    if start.startswith(b"\x89HDF"):
        return _read_hdf5
    return _read_matlab if b"\0" in start[:4] and b"_3_3" in start[:120] else None


def _matrix(name: str, values: np.ndarray, fixed: np.ndarray, path: Path) -> np.ndarray:
    """Return the matrix of x -> A (x - centre) + centre + translation."""
    match = re.fullmatch(r"(\w+?)_(?:float|double)_3_3", name.lower())
    kind = next((k for k in _LAYOUTS if match and k.lower() == match[1]), None)
    if kind is None:
        raise ValueError(
            f"{path} holds a {name[:60]}, which is not a linear transform in three "
            "dimensions that is read here. Give the affine file (0GenericAffine.mat), "
            "or use `register_tensors`, which warps with pipeline='sdr'."
        )
    counts = {word[0]: int(word[1:]) for word in _LAYOUTS[kind].split()}
    total = sum(counts.values())
    centred = bool(counts.keys() - {"t"})
    whole = len(values) == total and (len(fixed) in (3, 4) or not centred)
    if not whole or not (abs(np.r_[values, fixed]) < 1e12).all():
        raise ValueError(
            f"The {kind} in {path} needs {total} finite parameters and its centre, but "
            f"has {len(values)} and {len(fixed)}. The file may be truncated, or have "
            "decimal commas."
        )
    groups = np.split(values, np.cumsum(list(counts.values()), dtype=int))
    named = dict(zip(counts, groups, strict=False))
    matrix = np.eye(4)
    with np.errstate(all="ignore"):
        matrix[:3, :3] = _linear(kind, named, zyx=bool(fixed[3:].any()))
        centre = named.get("c", fixed[:3] if centred else np.zeros(3))
        matrix[:3, 3] = named.get("t", 0) + centre - matrix[:3, :3] @ centre
    return check_affine(matrix, f"The matrix in {path}")


def _linear(kind: str, named: dict[str, np.ndarray], zyx: bool) -> np.ndarray:
    """Return A from a class's parameters, by their letters."""
    if "m" in named:
        return named["m"].reshape(3, 3)
    turn = _rotation(named, zyx)
    scale = np.eye(3) * (np.exp(named["l"]) if "l" in named else named.get("s", 1.0))
    skew = np.zeros((3, 3))
    if "k" in named:
        six = len(named["k"]) == 6
        skew[~np.eye(3, dtype=bool) if six else ~np.tri(3, dtype=bool)] = named["k"]
    if kind in ("ScaleVersor3DTransform", "ScaleSkewVersor3DTransform"):
        return turn + scale - np.eye(3) + skew  # ITK adds these, and does not compose
    return turn @ scale @ (np.eye(3) + skew)


def _rotation(named: dict[str, np.ndarray], zyx: bool) -> np.ndarray:
    if "e" in named:
        order = "ZYX" if zyx else "ZXY"
        angles = [named["e"]["XYZ".index(axis)] for axis in order]
        return Rotation.from_euler(order, angles).as_matrix()
    versor = named.get("v", np.zeros(3))
    real = np.sqrt(max(1 - versor @ versor, 0))
    quaternion = named.get("q", np.append(versor, real))
    if not quaternion.any():
        return np.zeros((3, 3))
    return Rotation.from_quat(quaternion).as_matrix()


def _read_text(path: Path) -> list[_Stage]:
    found: list[dict[str, str]] = []
    for line in read_lines(path):
        key, _, value = line.partition(":")
        key = key.strip(' \t,;"').lower()
        if key == "transform":
            found.append({})
        if found:
            found[-1][key] = value.strip(' \t,;"')
    return [
        (
            fields["transform"],
            parse_numbers(fields.get("parameters", ""), f"Parameters in {path}"),
            parse_numbers(fields.get("fixedparameters", ""), f"The centre in {path}"),
        )
        for fields in found
    ]


def _read_matlab(path: Path) -> list[_Stage]:
    with reading(path), open(path, "rb") as file:
        arrays = {
            name: np.ravel(values).astype(float)
            for name, values in loadmat(file).items()
            if not name.startswith("__")
        }
        fixed = arrays.pop("fixed")
    return [(name, values, fixed) for name, values in arrays.items()]


def _read_hdf5(path: Path) -> list[_Stage]:
    def numbers(group: h5py.Group, ending: str) -> np.ndarray:
        for start in ("Transform", "Tranform"):  # ITK wrote the second for years
            # A field of displacements is refused by its name, and need not be read.
            if start + ending in group and group[start + ending].size < 100:
                return np.ravel(group[start + ending]).astype(float)
        return np.zeros(0)

    with reading(path), h5py.File(path, "r") as file:
        groups = file["TransformGroup"]
        return [
            (
                groups[key]["TransformType"][0].decode(),
                numbers(groups[key], "Parameters"),
                numbers(groups[key], "FixedParameters"),
            )
            for key in sorted(groups, key=int)
        ]
