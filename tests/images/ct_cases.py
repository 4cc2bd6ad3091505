"""A CT after an implantation, simulated from the labels of a head."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
import t1_cases as cases
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem._core.grid.image import Grid, Image, voxel_sizes
from mne_anisbem._core.grid.morphology import dilate
from mne_anisbem._core.mesh.measures import unit
from mne_anisbem._images.labels.label_image import AIR, SCALP

UNITS = np.float32([-1000, 28, 38, 8, 1500, 20, 450, 45])  # of each tissue
BURR_HOLE, CRANIOTOMY = unit(np.array([[0.4, 0.5, 0.8], [-0.7, -0.4, 0.6]]))


class Implanted(NamedTuple):
    """The CT, the head after surgery, and masks on the voxels of that."""

    values: np.ndarray
    truth: ab.Segmentation
    metal: np.ndarray
    holes: np.ndarray

    def image(self, values=None):
        """Return the CT, or other values on its voxels."""
        values = self.values if values is None else values
        return nib.Nifti1Image(values.astype(np.float32), self.truth.affine)

    def moved(self, shift=(0, 0, 0), degrees=(0, 0, 0), mirror=1):
        """Return the CT out of place, turned about the middle of the brain."""
        turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix() * [mirror, 1, 1]
        centre = cases.middle(self.truth)
        move = from_matvec(turn, centre - turn @ centre + shift)
        return nib.Nifti1Image(self.values, move @ self.truth.affine)

    def tilted(self, thickness=1.5, lowest=-60):
        """Return slices from a tilted gantry, from some mm under the brain's middle."""
        axes = np.array([[-1, 0, 0], [0, -0.95, 0], [0, -0.31, thickness]])
        start = cases.middle(self.truth) + [115, 115, lowest + 37]
        grid = Grid(
            (230, 250, int((130 - lowest) / thickness)), from_matvec(axes, start)
        )
        values = Image(self.values, self.truth.affine).resample(grid, linear=True)
        return nib.Nifti1Image(np.nan_to_num(values, nan=-3024), grid.affine)


def implanted(head, *, blur=0.65, noise=20, metal=12000, streaks=500):
    """Operate on a head and scan it, with a blur's standard deviation in mm.

    It gets a burr hole of 14 mm with a wire through it, an opening of 30 mm, a grid of
    36 contacts against the inner table, four shafts with bolts, and a head rest.
    """
    codes, centre = head.data.copy(), cases.middle(head)
    sizes, image = voxel_sizes(head.affine), Image(head.data, head.affine)
    x, y, z = cases.offsets(cases.Case(codes, head.affine, head))
    radii = np.arange(30, 130, 0.25)

    def tables(direction):
        bone = radii[cases.is_bone(image.nearest(centre + radii[:, None] * direction))]
        return bone[0], bone[-1]

    def marked(points):
        mask = np.zeros(codes.shape, bool)
        mask[*np.rint(image.to_voxels(centre + np.vstack(points))).astype(int).T] = True
        return mask

    def line(direction, first, last):
        return np.arange(first, last, 0.3)[:, None] * direction

    holes = np.zeros(codes.shape, bool)
    for direction, radius in ((BURR_HOLE, 7), (CRANIOTOMY, 15)):
        along = x * direction[0] + y * direction[1] + z * direction[2]
        holes |= (x**2 + y**2 + z**2 - along**2 < radius**2) & (along > 0)
    holes &= cases.is_bone(codes)
    codes[holes] = SCALP

    grid = unit(np.array([[7, i - 2.5, j] for i in range(6) for j in range(6)]))
    contacts = [(tables(d)[0] - 1) * d for d in grid]
    shafts = unit(np.array([[-1, 0.4, 0.2], [-1, 0, 0.1], [-1, 1, 1], [-0.3, 0.3, 1]]))
    bolts = [line(d, tables(d)[0] + 1, tables(d)[1] + 8) for d in shafts]
    wires = [line(d, 25, tables(d)[1] + 8) for d in (*shafts, BURR_HOLE)]
    arc = unit(BURR_HOLE + np.linspace(0, 1, 200)[:, None] * [-0.3, -1.2, 0])
    wires += [(tables(d)[1] + 1.5) * d for d in arc]  # on the outer table
    solid = dilate(marked(contacts), 1.8, sizes) & ~cases.is_bone(codes)
    solid |= dilate(marked(bolts), 1.5, sizes)

    values = UNITS[codes]
    back = y[(codes != AIR) & (z > -30)].min()
    values[(y < back + 1) & (y > back - 4)] = 700
    values[marked(wires)] = metal / 3
    values[solid] = metal
    values = ndimage.gaussian_filter(values, blur / sizes)
    rng = np.random.default_rng(0)
    for point in [*contacts, *(bolt[len(bolt) // 2] for bolt in bolts)]:
        plane = abs(z - point[2]) < 1.5
        ray = x[plane] - point[0] + 1j * (y[plane] - point[1])
        fan = np.cos(8 * np.angle(ray) + rng.uniform(0, 7))
        values[plane] += streaks * fan * 4 / np.maximum(abs(ray), 4)
    values += noise * rng.standard_normal(values.shape, np.float32)
    truth = cases.with_codes(head, codes)
    return Implanted(values.clip(-1024, 3071), truth, solid | marked(wires), holes)
