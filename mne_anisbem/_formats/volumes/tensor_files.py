"""How each program lays out a tensor in its files, and along which axes."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_option
from ..._core.grid.image import Grid, check_affine, same_grid, voxel_axes
from ..._core.maths import algebra
from ..text import decode
from .image_files import image_grid, image_values, open_image, read_start
from .mif import read_mif
from .nrrd import read_nrrd

_EIGEN_NAME = re.compile(r"(.*_|)[VL][123](\.nii(\.gz)?)", re.IGNORECASE)


class Convention(NamedTuple):
    """An order of components, and their frame (None: that of the b-vectors)."""

    order: str
    frame: str | None


CONVENTIONS = {
    "fsl": Convention("upper", "fsl"),
    "simnibs": Convention("upper", "fsl"),
    "mrtrix": Convention("diagonal", "ras"),
    "ants": Convention("lower", "voxel"),
    "itk": Convention("lower", "voxel"),
    "dipy": Convention("lower", None),
    "dipy-lower": Convention("lower", None),
    "dipy-upper": Convention("upper", None),
    "freesurfer": Convention("full", None),
}
FRAMES = ("fsl", "voxel", "ras")


def lower_case(name: str, value: Any, choices: Any) -> str | None:
    """Check an optional choice that may be written in any letter case."""
    if value is None:
        return None
    value = value.strip().lower() if isinstance(value, str) else value
    check_option(name, value, choices)
    return value


def _names_with(*orders: str) -> str:
    """List, for a message, the conventions that use any of the orders."""
    names = [name for name, rule in CONVENTIONS.items() if rule.order in orders]
    return ", ".join(repr(name) for name in names if name != "dipy")


def refuse_bvec_frame(bvec_frame: Any, what: str) -> None:
    """Refuse a frame where the format has its own, instead of ignoring it."""
    if bvec_frame is not None:
        raise ValueError(
            f"{what} fixes the frame of the tensors. Leave bvec_frame out."
        )


def _to_world(convention: str, bvec_frame: Any, affine: np.ndarray) -> np.ndarray:
    """Return the matrix M for which M D Mᵀ is along the world axes."""
    frame = CONVENTIONS[convention].frame
    stated = lower_case("bvec_frame", bvec_frame, FRAMES)
    if frame is None and stated is None:
        raise ValueError(
            f"Tensors of convention {convention!r} are in the frame of the b-vectors "
            "they were fitted with. Pass bvec_frame='fsl' (a .bvec file of dcm2niix "
            "or FSL), 'voxel' (plain voxel axes, as in one of QSIPrep) or 'ras' "
            "(scanner axes, as in an MRtrix table)."
        )
    # dtifit takes the b-vectors as they come, so its frame is only the usual one.
    if frame not in (None, "fsl", stated):
        refuse_bvec_frame(stated, f"The convention {convention!r}")
    return frame_axes(stated or frame, affine)


def frame_axes(frame: str | None, affine: np.ndarray) -> np.ndarray:
    """Return the axes of a frame of b-vectors in the world, as columns."""
    if frame == "ras":
        return np.eye(3)
    axes = voxel_axes(affine)
    if frame == "fsl" and np.linalg.det(axes) > 0:
        axes[:, 0] *= -1
    return axes


def _check_layout(image: Any, convention: str | None, name: str) -> str:
    """Return the convention, if it is given and the header does not contradict it."""
    tail = tuple(int(n) for n in image.shape[3:])
    if tail in ((9,), (1, 9), (3, 3)):
        orders = ["full"]
    elif tail in ((6,), (1, 6)):
        standard = "intent_code" in image.header and image.header["intent_code"] == 1005
        orders = ["lower"] if standard and len(tail) == 2 else list(algebra.ORDERS)
    else:
        raise ValueError(
            f"{name} is not a tensor image: it has {int(np.prod(tail))} values per "
            "voxel, not 6 or 9. From FSL, give the output of dtifit --save_tensor, or "
            "the path of the _V1 file."
        )
    choices = _names_with(*orders)
    if convention is None:
        raise ValueError(
            f"{name} does not say how its tensors are stored. Pass the `convention` of "
            f"the program that wrote it: {choices}."
        )
    if convention == "nrrd" or CONVENTIONS[convention].order not in orders:
        raise ValueError(
            f"The format, shape or intent of {name} rules out the convention "
            f"{convention!r}. These would fit: {choices}."
        )
    if convention == "dipy" and len(orders) > 1:
        raise ValueError(
            f"DIPY writes files like {name} in two orders. Pass 'dipy-upper' for "
            "dipy_fit_dti without --nifti_tensor, or 'dipy-lower' for a saved "
            "lower_triangular() array."
        )
    return convention


def _check_order(components: np.ndarray, convention: str, name: str) -> None:
    """Refuse (..., 6) components that make far more sense in another order."""
    components = components[components.any(axis=-1)]
    components = components[np.isfinite(components).all(axis=-1)]
    if not len(components):
        return
    components = components[:: len(components) // 10_000 + 1].astype(float)
    positive = {
        order: algebra.positive_definite(algebra.unpack(components, order)).mean()
        for order in algebra.ORDERS
    }
    given = positive[CONVENTIONS[convention].order]
    best = max(positive, key=lambda order: positive[order])
    if positive[best] > 1.5 * given + 0.05:
        raise ValueError(
            f"Read as {convention!r}, most tensors in {name} are not positive definite "
            f"(only {given:.0%} are), so the order of the components is wrong. These "
            f"conventions would fit, with {positive[best]:.0%}: {_names_with(best)}."
        )


def read_image(
    image: Any, grid: Grid, name: str, convention: str | None, bvec_frame: str | None
) -> np.ndarray:
    """Return the tensors of a NIfTI or MGH image along the world axes."""
    if _EIGEN_NAME.fullmatch(Path(name).name) and image.shape[3:] in ((), (3,)):
        if convention != "fsl":
            raise ValueError(f"If {name} is from dtifit, pass convention='fsl'.")
        data = _read_eigen_files(Path(name), grid)
    else:
        convention = _check_layout(image, convention, name)
        data = _unpack(image_values(image, name), convention, name)
    return algebra.rotate(data, _to_world(convention, bvec_frame, grid.affine))


def read_mif_or_nrrd(
    path: Path, convention: str | None, bvec_frame: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return tensors and affine if the file's format settles the convention."""
    start = " ".join(decode(read_start(path, 256)).lower().split())
    if not re.match(r"mrtrix image( |$)|nrrd000", start):
        return None
    implied = "nrrd" if start.startswith("nrrd") else "mrtrix"
    if convention not in (None, implied):
        raise ValueError(
            f"{path} is in a format that has the convention {implied!r}, not "
            f"{convention!r}. If it was converted from another program's tensors, read "
            "the original file instead."
        )
    refuse_bvec_frame(bvec_frame, f"The format of {path}")
    if implied == "nrrd":
        return read_nrrd(path)
    values, affine = read_mif(path)
    if values.shape[3:] != (6,):
        raise ValueError(
            f"{path} is not a tensor image: its shape is {values.shape}, not "
            "(X, Y, Z, 6). Give the output of dwi2tensor."
        )
    return _unpack(values, implied, str(path)), affine


def _unpack(values: np.ndarray, convention: str, name: str) -> np.ndarray:
    """Arrange the stored values of each voxel as a matrix, still in their frame."""
    order = CONVENTIONS[convention].order
    with np.errstate(invalid="ignore"):
        values = np.ascontiguousarray(values, float).reshape(*values.shape[:3], -1)
    if order == "full":
        return values.reshape(*values.shape[:3], 3, 3)
    _check_order(values, convention, name)
    return algebra.unpack(values, order)


def read_fit(
    fit: Any, convention: str | None, bvec_frame: str | None, affine: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tensors of a DIPY fit along the world axes, and the affine."""
    data = getattr(fit, "quadratic_form", None)
    if data is None:
        raise TypeError(
            "fname must be a path, a nibabel image or a DIPY TensorFit, got "
            f"{type(fit).__name__}. For an array, use TensorVolume."
        )
    if convention is not None and not convention.startswith("dipy"):
        raise ValueError(f"A DIPY fit has the convention 'dipy', not {convention!r}.")
    if affine is None:
        raise ValueError("A DIPY fit has no place. Pass the scan's affine as affine.")
    affine = check_affine(affine, "affine")
    return algebra.rotate(data, _to_world("dipy", bvec_frame, affine)), affine


def _sibling(path: Path, tag: str) -> Path:
    """Find the file that differs from ``path`` in the tag (V1, L3, ...) alone."""
    wanted = path.with_name(_EIGEN_NAME.sub(rf"\g<1>{tag}\g<2>", path.name))
    if wanted.is_file():
        return wanted
    stem = wanted.name.lower().removesuffix(".gz")
    names = (stem, f"{stem}.gz")
    found = [other for other in path.parent.iterdir() if other.name.lower() in names]
    if len(found) != 1:
        raise FileNotFoundError(
            f"There is no single file {wanted}. The tensors need all of V1, V2, V3, "
            "L1, L2 and L3 in one folder, or the output of dtifit --save_tensor."
        )
    return found[0]


def _read_eigen_files(path: Path, grid: Grid) -> np.ndarray:
    """Return (X, Y, Z, 3, 3) tensors in FSL's frame, from one of the six files."""
    images = []
    for tag in ("V1", "V2", "V3", "L1", "L2", "L3"):
        with open_image(_sibling(path, tag)) as (image, name):
            shape = (*grid.shape, 3) if tag[0] == "V" else grid.shape
            if image.shape != shape or not same_grid(image_grid(image, name), grid):
                raise ValueError(
                    f"{name} must have shape {shape} and the affine of {path.name}. "
                    "Take all six files from one run of dtifit."
                )
            images.append(image_values(image, name))
    with np.errstate(all="ignore"):
        vectors = np.stack(images[:3], axis=-1, dtype=float)
        values = np.stack(images[3:], axis=-1, dtype=float)
        used = vectors[values.any(axis=-1)]
        skew = np.abs(used.swapaxes(1, 2) @ used - np.eye(3)).max(axis=(1, 2)) > 0.02
        if skew.sum() > 0.01 * len(used):
            raise ValueError(
                f"The eigenvectors beside {path} are not orthonormal in {skew.sum()} "
                "voxels. Take them from one run of dtifit, without resampling."
            )
        return algebra.compose(values, vectors)
