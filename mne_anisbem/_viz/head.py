"""The picture of a head model."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import map_coordinates

from .._compute.algebra import mean_conductivity
from .._files.grids import apply
from .._files.images import reading
from .._head.head import Head
from .._support.messages import logger
from .slices import DIRECTION_KEY, Sampler, Slice, finish, three_slices

_WALL: dict[str, Any] = dict(color="gold", linewidth=1.0)
_SPOT: dict[str, Any] = dict(
    color="magenta", marker="x", linestyle="none", markersize=6
)


def _t1(subject: str | None, subjects_dir: Any) -> Sampler | None:
    """Return the subject's T1 in the MRI frame, scaled to 1, if there is one."""
    if subject is None or subjects_dir is None:
        return None
    path = Path(subjects_dir) / subject / "mri" / "T1.mgz"
    if not path.is_file():
        logger.info(f"There is no {path}, so the grey shows conductivity")
        return None
    with reading(path):
        image = nibabel.load(path)
        values = np.asarray(image.dataobj, np.float32).reshape(image.shape[:3])
    values /= np.percentile(values, 99.5) or 1
    to_voxels = np.linalg.inv(image.header.get_vox2ras_tkr())
    return lambda rr: map_coordinates(values, apply(to_voxels, rr).T, order=1)


def _contour(view: Slice, corners: np.ndarray) -> np.ndarray:
    """Return the segments (n, 2, 2) in which the slice cuts triangles."""
    height = corners[:, :, view.normal] - view.level
    triangle, start = np.nonzero((height > 0) != np.roll(height > 0, -1, 1))
    a, b = (triangle, start), (triangle, (start + 1) % 3)
    share = (height[a] / (height[a] - height[b]))[:, None]
    return ((1 - share) * corners[a] + share * corners[b])[:, view.plane].reshape(
        -1, 2, 2
    )


def plot_head(head: Head, position: Any, subjects_dir: Any, show: bool) -> Figure:
    """Draw the tissues' boundaries, the tensors that the model holds, and repairs."""
    settings = head.settings
    subject = settings.get("subject")
    t1 = _t1(subject, subjects_dir or settings.get("subjects_dir"))
    scalars = mean_conductivity(np.r_[head.tet_sigma[:, 0], head.region_sigma])
    low, high = np.log(scalars.min() / 3), np.log(scalars.max() * 20)

    def tensors(rr: np.ndarray) -> np.ndarray:
        return head.conductivity_at(rr / 1e3)

    def grey(rr: np.ndarray) -> np.ndarray:
        return (np.log(mean_conductivity(tensors(rr)) + 1e-300) - low) / (high - low)

    rr, margin = 1e3 * head.rr, 30 * np.ptp(head.rr, axis=0).max()
    walls = rr[np.r_[head.tris, head.tet_borders(head.tet_tissue)[0]]]
    moved = [r.points for r in head.repairs if r.largest_move > 0]
    spots = 1e3 * np.concatenate([np.zeros((0, 3)), *moved])
    if position is None:
        position = 1e3 * head.source_bounds.rr.mean(0)
    behind = "the T1" if t1 else "conductivity (grey)"
    title = f"{subject or 'Head model'}: anisotropy over {behind}, MRI frame"
    box = np.array([rr.min(0) - margin, rr.max(0) + margin])
    box[0, 2] = max(
        box[0, 2], 1e3 * head.source_bounds.rr[:, 2].min() - 4 * margin
    )  # no neck
    fig, slices = three_slices(box, position, title)
    for view in slices:
        view.paint(t1 or grey, cmap="gray", vmin=0, vmax=1.7 if t1 else 1)
        view.draw_tensors(tensors, 0.9)
        view.ax.add_collection(LineCollection(list(_contour(view, walls)), **_WALL))
        view.ax.plot(*spots[:, view.plane].T, **_SPOT)
    key = [*DIRECTION_KEY, Line2D([], [], label="boundary", **_WALL)]
    if len(spots):
        key.append(
            Line2D([], [], label="repaired (projected onto each slice)", **_SPOT)
        )
    fig.legend(handles=key, loc="outside lower center", ncols=5, frameon=False)
    return finish(fig, show)
