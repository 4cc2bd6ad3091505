"""Electrodes on the demo head, and a made-up MEG helmet around it."""

import mne
import numpy as np
from mne.io.constants import FIFF
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from ..._base.verbosity import quietly
from ..._core.mesh.measures import unit
from ..._core.mesh.search import TriangleSearch
from ..._formats.mne_dicts.fsaverage import fsaverage_file
from ...analytic import sphere_points
from .surfaces import CENTRE, cast_rays, demo_surfaces, head_to_mri

N_SITES = 102
_HELMET_GAP = 0.025  # from the scalp to the middle of a coil, in metres
DEVICE_TO_HEAD = from_matvec(
    Rotation.from_euler("xz", [-8, 3], degrees=True).as_matrix(), [0.002, 0.008, 0.045]
)

# The tip of each shaft, in mm in the MRI frame, and its direction out of the head.
_SHAFTS = {
    "LA": ((-24, -8, -18), (-1, 0, 0)),
    "LH": ((-24, -30, -10), (-1, 0, 0)),
    "LC": ((-20, -22, 22), (-1, 0, 0.3)),
    "LF": ((-14, 22, 14), (-1, 0.2, 0.3)),
}


def demo_montage(contacts: dict[str, np.ndarray]) -> mne.channels.DigMontage:
    """Lay the BioSemi 64 cap onto the scalp, in the head frame, and add contacts."""
    cap = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    to_mri = head_to_mri()["trans"]
    to_head = np.linalg.inv(to_mri)
    rays = unit(np.array(list(cap.values())) @ to_mri[:3, :3].T)
    points = apply_affine(to_head, CENTRE + cast_rays(_scalp(), rays)[:, None] * rays)
    with quietly():
        fiducials, _ = mne.io.read_fiducials(fsaverage_file("fiducials"))
    marks = {mark["ident"]: apply_affine(to_head, mark["r"]) for mark in fiducials}
    return mne.channels.make_dig_montage(
        dict(zip(cap, points, strict=True)) | contacts,
        nasion=marks[FIFF.FIFFV_POINT_NASION],
        lpa=marks[FIFF.FIFFV_POINT_LPA],
        rpa=marks[FIFF.FIFFV_POINT_RPA],
        coord_frame="head",
    )


def helmet_coils() -> np.ndarray:
    """Return MNE's ``loc`` of a magnetometer and two gradiometers at each site."""
    scalp = _scalp()
    # A cap that is tipped back, to leave the face free.
    rays = Rotation.from_euler("x", 20, degrees=True).apply(
        sphere_points(180)[:N_SITES]
    )
    sites = CENTRE + cast_rays(scalp, rays, _HELMET_GAP)[:, None] * rays
    to_device = np.linalg.inv(head_to_mri()["trans"] @ DEVICE_TO_HEAD)
    ez = unit((sites - scalp.closest(sites).point) @ to_device[:3, :3].T)
    ex = unit(np.cross([0, 0, 1], ez))
    ey = np.cross(ez, ex)
    sites = apply_affine(to_device, sites)
    upright, turned = np.c_[sites, ex, ey, ez], np.c_[sites, ey, -ex, ez]
    return np.stack([upright, upright, turned], axis=1).reshape(-1, 12)


def _scalp() -> TriangleSearch:
    _, rr, tris = demo_surfaces()[-1]
    return TriangleSearch(rr, tris)


def demo_contacts() -> dict[str, np.ndarray]:
    """Return the contacts of shafts that enter from the left, in the head frame."""
    to_head = np.linalg.inv(head_to_mri()["trans"])
    return {
        f"{name}{k + 1}": apply_affine(
            to_head, (tip + 5 * k * unit(np.array(direction))) / 1e3
        )
        for name, (tip, direction) in _SHAFTS.items()
        for k in range(8)
    }
