"""Real diffusion scans made worse, warped and measured, without the code under test."""

import nibabel
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mne_anisbem import TensorVolume


def read_ortho(data):
    """Return the raw scan of which FSL's tensors are known."""
    return read_scan(data / "dti/dwi/ortho")


def read_scan(stem):
    """Return a raw scan's signal, affine, b-values and (n, 3) b-vectors."""
    image = nibabel.load(f"{stem}.nii.gz")
    bvals, bvecs = (np.loadtxt(f"{stem}.{e}") for e in ("bval", "bvec"))
    return image.get_fdata(), image.affine, bvals, bvecs.T


def degraded(scan, directions=20, thickness=3.0, noise=0.0, crop=0, mask=None):
    """Fit a worse copy of that scan by plain least squares, without a mask by default.

    ``thickness`` is in mm, ``noise`` is Rician (the brain has about 40 when weighted),
    and ``crop`` slices are taken off the bottom.
    """
    signal, affine, bvals, bvecs = scan
    signal, affine, n = signal[..., : directions + 1], affine.copy(), signal.shape[2]
    edges = np.arange(0, n + 0.01, thickness / 3)[crop:, None]
    shares = np.minimum(edges[1:], np.arange(n) + 1) - np.maximum(
        edges[:-1], np.arange(n)
    )
    shares = shares.clip(0) * 3 / thickness
    signal = shares @ signal
    affine[:3, 3] += affine[:3, 2] * (edges[:2].mean() - 0.5)
    affine[:3, 2] *= thickness / 3
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *signal.shape))
    signal = np.maximum(np.hypot(signal + real, imaginary), 1e-4)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    g = bvecs[: directions + 1] @ axes.T  # the scans are stored as LAS
    dyads = (g[:, :, None] * g[:, None, :]).reshape(-1, 9)
    design = np.c_[-bvals[: directions + 1, None] * dyads, np.ones(len(g))]
    tensors = (np.log(signal) @ np.linalg.pinv(design).T)[..., :9]
    tensors = (tensors + tensors[..., [0, 3, 6, 1, 4, 7, 2, 5, 8]]) / 2
    if mask is not None:
        tensors[mask @ shares.T < 0.5] = 0
    return TensorVolume(
        tensors.reshape(*signal.shape[:3], 3, 3), affine, kind="diffusion"
    )


def flipped(volume, axis):
    """Mirror the tensors along a voxel axis, and leave the voxels where they are."""
    along = volume.affine[:3, axis] / np.linalg.norm(volume.affine[:3, axis])
    mirror = np.eye(3) - 2 * np.outer(along, along)
    return TensorVolume(mirror @ volume.data @ mirror, volume.affine, kind=volume.kind)


def read_tractor(data):
    """Build round tensors from the FA, mean diffusivity and direction of that scan."""
    images = [
        nibabel.load(data / f"dti/tractor/dti_{name}.nii.gz")
        for name in ("FA", "MD", "eigvec1")
    ]
    fa, mean, along = (np.nan_to_num(image.get_fdata()) for image in images)
    along, fa = along * [-1, 1, 1], fa.clip(0, 0.99)[..., None, None]
    excess = fa / np.sqrt(3 - 2 * fa**2)
    shape = (1 - excess) * np.eye(3) + 3 * excess * along[..., None] * along[
        ..., None, :
    ]
    tensors = mean.clip(0)[..., None, None] * shape
    return TensorVolume(tensors, images[0].affine, kind="diffusion")


def cropped(volume):
    """Drop all but three voxels of the empty rim, which only costs time."""
    (box,) = ndimage.find_objects(volume.data.any(axis=(3, 4)).astype(int))
    box = tuple(slice(max(side.start - 3, 0), side.stop + 3) for side in box)
    affine = volume.affine @ move(shift=[side.start for side in box])
    return TensorVolume(volume.data[box], affine, kind=volume.kind)


def tissue_points(data, subject):
    """Return points of white matter and of cortex, in mm of scanner RAS."""
    image = nibabel.load(data / "subjects" / subject / "mri/aseg.mgz")
    labels = np.asarray(image.dataobj)
    return [
        apply_affine(image.affine, np.argwhere(np.isin(labels, pair))[::11])
        for pair in ([2, 41], [3, 42])
    ]


def move(degrees=(0, 0, 0), shift=(0, 0, 0), scale=1.0, centre=(0, 0, 0)):
    """Return the matrix that turns and scales about a centre, then shifts."""
    matrix = np.eye(4)
    matrix[:3, :3] = scale * Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = np.add(centre, shift) - matrix[:3, :3] @ centre
    return matrix


def look_up(values, affine, points):
    """Interpolate an image with any trailing axes at (n, 3) points."""
    voxels = apply_affine(np.linalg.inv(affine), points).T
    flat = values.reshape(*values.shape[:3], -1)
    found = [
        ndimage.map_coordinates(part, voxels, order=1)
        for part in np.moveaxis(flat, 3, 0)
    ]
    return np.transpose(found).reshape(-1, *values.shape[3:])


def anisotropy(tensors):
    """Return FA."""
    deviation = tensors - np.einsum("...ii", tensors)[..., None, None] / 3 * np.eye(3)
    squares = [np.sum(t**2, axis=(-1, -2)) for t in (deviation, tensors)]
    return np.sqrt(1.5 * squares[0] / np.maximum(squares[1], 1e-30))


def contrast(volume, points):
    """Return the contrast of FA between white matter and cortex."""
    white, cortex = (
        look_up(anisotropy(volume.data), volume.affine, rr) for rr in points
    )
    return (white.mean() - cortex.mean()) / np.sqrt(white.var() + cortex.var())


def angles(first, second):
    """Return the degrees between the principal directions of (n, 3, 3) tensors."""
    a, b = (np.linalg.eigh(tensors)[1][..., 2] for tensors in (first, second))
    return np.degrees(np.arccos(abs(np.sum(a * b, axis=-1)).clip(0, 1)))


def waves(points):
    """Displace points smoothly by about 5 mm, in a way that no matrix undoes."""
    return points + 4 * np.sin(points[..., [1, 2, 0]] / 18 + [0.5, 2, 4])


def warped(volume):
    """Give each voxel the tensor from where ``waves`` takes it, turned to match."""
    shape = volume.data.shape
    points = apply_affine(volume.affine, np.indices(shape[:3]).reshape(3, -1).T)
    tensors = look_up(volume.data, volume.affine, waves(points))
    used = tensors.any(axis=(1, 2))
    steps = [waves(points[used] + h) - waves(points[used] - h) for h in 0.1 * np.eye(3)]
    left, _, right = np.linalg.svd(np.stack(steps, axis=-1))
    tensors[used] = (left @ right).swapaxes(1, 2) @ tensors[used] @ (left @ right)
    return TensorVolume(tensors.reshape(shape), volume.affine, kind="diffusion")


def warp_errors(result, truth, points):
    """Return the median mm and degrees that a registered ``warped(truth)`` is off."""
    distances = np.linalg.norm(
        waves(result.registration.to_scan(points)) - points, axis=1
    )
    found, wanted = (look_up(v.data, v.affine, points) for v in (result, truth))
    fibres = anisotropy(wanted) > 0.3
    return np.median(distances), np.median(angles(found[fibres], wanted[fibres]))


def as_stored(volume):
    """Forget the registrations that placed a volume, as another program's file does."""
    return TensorVolume(volume.data, volume.affine, kind=volume.kind)


def with_background(volume, fill):
    """Put a multiple of the identity, or NaN, in the empty voxels."""
    data = volume.data.copy()
    data[~data.any(axis=(3, 4))] = fill * np.eye(3)
    return TensorVolume(data, volume.affine, kind=volume.kind)


def shifted_as_logarithms(volume, voxels, failed=1.0):
    """Resample as ANTs does. What is not positive gets the eigenvalues ``failed``."""
    values, vectors = np.linalg.eigh(volume.data)
    values = np.log(np.where(values[..., :1] > 0, values, failed))
    logs = vectors * values[..., None, :] @ vectors.swapaxes(3, 4)
    logs = ndimage.shift(logs.reshape(*logs.shape[:3], 9), (*voxels, 0), order=1)
    values, vectors = np.linalg.eigh(logs.reshape(volume.data.shape))
    data = vectors * np.exp(values)[..., None, :] @ vectors.swapaxes(3, 4)
    data[~logs.any(axis=3)] = 0
    affine = volume.affine @ move(shift=np.negative(voxels))
    return TensorVolume(data, affine, kind="diffusion")


def misturned(volume, degrees):
    """Turn the tensors, and leave the voxels where they are."""
    turn = move(degrees)[:3, :3]
    return TensorVolume(turn @ volume.data @ turn.T, volume.affine, kind=volume.kind)


def resampled(volume, shape, affine):
    """Interpolate tensors trilinearly on another grid of the same world."""
    points = apply_affine(affine, np.indices(shape).reshape(3, -1).T)
    data = look_up(volume.data, volume.affine, points).reshape(*shape, 3, 3)
    return TensorVolume(data, affine, kind=volume.kind)
