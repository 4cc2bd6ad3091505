"""How each program lays out a tensor, and along which axes."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_option
from ..._core.grid.image import voxel_axes
from ..._core.maths import algebra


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


def names_with(*orders: str) -> str:
    """List, for a message, the conventions that use any of the orders."""
    names = [name for name, rule in CONVENTIONS.items() if rule.order in orders]
    return ", ".join(repr(name) for name in names if name != "dipy")


def refuse_bvec_frame(bvec_frame: Any, what: str) -> None:
    """Refuse a frame where the format has its own, instead of ignoring it."""
    if bvec_frame is not None:
        raise ValueError(
            f"{what} fixes the frame of the tensors. Leave bvec_frame out."
        )


def to_world(convention: str, bvec_frame: Any, affine: np.ndarray) -> np.ndarray:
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


def check_layout(image: Any, convention: str | None, name: str) -> str:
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
    choices = names_with(*orders)
    if convention is None:
        raise ValueError(
            f"{name} does not say how its tensors are stored. Pass the convention of "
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


def check_order(components: np.ndarray, convention: str, name: str) -> None:
    """Refuse (..., 6) components that make far more sense in another order."""
    components = components[components.any(axis=-1)]
    components = components[np.isfinite(components).all(axis=-1)]
    if not len(components):
        return
    components = components[:: len(components) // 10_000 + 1].astype(float)
    shares = {
        order: algebra.positive_definite(algebra.unpack(components, order)).mean()
        for order in algebra.ORDERS
    }
    share = shares[CONVENTIONS[convention].order]
    best = max(shares, key=lambda order: shares[order])
    if shares[best] > 1.5 * share + 0.05:
        raise ValueError(
            f"Read as {convention!r}, most tensors in {name} are not positive definite "
            f"(only {share:.0%} are), so the order of the components is wrong. These "
            f"conventions would fit, with {shares[best]:.0%}: {names_with(best)}."
        )
