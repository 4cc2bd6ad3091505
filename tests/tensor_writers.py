"""Write tensors as other programs do, without any of the package's own tables."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from mne_anisbem import TensorVolume

UPPER = "xx xy xz yy yz zz"
LOWER = "xx xy yy xz yz zz"
DIAGONAL = "xx yy zz xy xz yz"
FULL = "xx xy xz yx yy yz zx zy zz"


def rigid(rotvec=(0.3, -0.2, 0.4), shift=(-11.0, 7.0, 5.0)):
    """Make a 4 x 4 rigid motion."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(rotvec).as_matrix(), shift
    return matrix


def random_volume(shape=(5, 4, 3), sign=1, seed=0):
    """Make random diffusion tensors on an oblique grid of unequal voxels."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(*shape, 3, 3)))[0]
    values = rng.uniform(0.8, 1.2, (*shape, 1, 3)) * [1.6e-3, 0.4e-3, 0.25e-3]
    affine = rigid() @ np.diag([2.0 * sign, 2.5, 3.5, 1])
    return TensorVolume(axes * values @ axes.swapaxes(-1, -2), affine, kind="diffusion")


def flip_storage(volume):
    """Store the same tensors at the same places, with the first axis reversed."""
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = len(volume.data) - 1
    return TensorVolume(volume.data[::-1], volume.affine @ flip, kind=volume.kind)


def in_frame(volume, frame):
    """Give the tensors along the axes of "ras", "voxel" or "fsl"."""
    axes = volume.affine[:3, :3] / np.linalg.norm(volume.affine[:3, :3], axis=0)
    if frame == "ras":
        axes = np.eye(3)
    elif frame == "fsl" and np.linalg.det(axes) > 0:
        axes = axes * [-1, 1, 1]
    return axes.T @ volume.data @ axes


def pack(tensors, order):
    """Stack the components that ``order`` names."""
    places = [("xyz".index(a), "xyz".index(b)) for a, b in order.split()]
    return np.stack([tensors[..., i, j] for i, j in places], axis=-1)


def nifti(values, affine, *, symmatrix=False):
    """Make a single-precision image, or the five-dimensional symmetric matrix kind."""
    values = values[:, :, :, None] if symmatrix else values
    image = nibabel.Nifti1Image(values.astype(np.float32), affine)
    if symmatrix:
        image.header.set_intent("symmetric matrix", (3,))
    return image


def mif_bytes(volume, edit=str.encode, dtype="<f4", scale=1.0):
    """Make a .mif with layout -2,+3,-1,+0, whose header text ``edit`` encodes."""
    sizes = np.linalg.norm(volume.affine[:3, :3], axis=0)
    dtype = np.dtype(dtype)
    lines = [
        "mrtrix image",
        "dim: {},{},{},6".format(*volume.data.shape),
        "vox: {},{},{},nan".format(*sizes),
        "layout: -2,+3,-1,+0",
        f"datatype: {dtype.name.title()}{'BE' if dtype.byteorder == '>' else 'LE'}",
        *("transform: {},{},{},{}".format(*r) for r in volume.affine[:3] / [*sizes, 1]),
        f"scaling: 0,{scale}",
        "file: . 1024",
        "END\n",
    ]
    values = pack(volume.data, DIAGONAL)[::-1, :, ::-1] / scale
    values = values.round() if dtype.kind == "i" else values
    payload = values.transpose(1, 0, 2, 3).astype(dtype).tobytes()
    return edit("\n".join(lines)).ljust(1024, b"\0") + payload


def nrrd_parts(volume, count=6, *, space="LPS", encoding="raw"):
    """Make the header text and payload of a NRRD with an oblique measurement frame."""

    def vectors(matrix):
        return " ".join("({},{},{})".format(*column) for column in matrix.T)

    signs = np.diag({"RAS": [1, 1, 1], "LAS": [-1, 1, 1], "LPS": [-1, -1, 1]}[space])
    frame = rigid((0.9, 0.1, -0.5))[:3, :3]
    axes = signs @ frame
    values = pack(axes.T @ volume.data @ axes, UPPER if count < 9 else FULL)
    if count in (7, 10):
        present = values.any(axis=-1, keepdims=True)
        values = np.concatenate([present, np.where(present, values, 5.0)], axis=-1)
    kind = "masked-" * (count in (7, 10)) + "symmetric-" * (count < 9)
    lines = [
        "NRRD0005",
        "# tensors",
        "type: float",
        "dimension: 4",
        f"space: {space}",
        "sizes: {} {} {} {}".format(count, *volume.data.shape),
        f"space directions: none {vectors(signs @ volume.affine[:3, :3])}",
        f"kinds: 3D-{kind}matrix space space space",
        "endian: little",
        f"encoding: {encoding}",
        f"space origin: {vectors(signs @ volume.affine[:3, 3:])}",
        f"measurement frame: {vectors(frame)}\n",
    ]
    payload = np.moveaxis(values, -1, 0).astype("<f4").tobytes(order="F")
    return "\n".join(lines), gzip.compress(
        payload, 1
    ) if encoding == "gzip" else payload


def lta_text(matrix, source, target, *, voxels=False):
    """Write a RAS-to-RAS matrix as an .lta between two (shape, affine) grids."""
    if voxels:
        matrix = np.linalg.inv(target[1]) @ matrix @ source[1]
    lines = [
        "# transform file register.lta",
        "type      = 0 # LINEAR_VOX_TO_VOX" if voxels else "type      = 1",
        "nxforms   = 1",
        "mean      = 0.0000 0.0000 0.0000",
        "sigma     = 1.0000",
        "1 4 4",
        *(" ".join(f"{value:.15e}" for value in row) for row in matrix),
    ]
    for name, (shape, affine) in (("src", source), ("dst", target)):
        header = nibabel.MGHImage(np.zeros(shape, np.uint8), affine).header
        lines += [f"{name} volume info", "valid = 1  # volume info valid"]
        lines += [
            "filename = /scans/Müller 1/b0.nii",
            "volume = {} {} {}".format(*shape),
        ]
        keys = ("voxelsize", "xras  ", "yras  ", "zras  ", "cras  ")
        rows = (header["delta"], *header["Mdc"], header["Pxyz_c"])
        for key, row in zip(keys, rows, strict=True):
            lines.append("{} = {:.9e} {:.9e} {:.9e}".format(key, *row))
    return "\n".join([*lines, "subject someone", "fscale 0.100000", ""])


def write_eigen_files(volume, prefix):
    """Write dtifit's V1-3 and L1-3, and return the path of V1."""
    values, vectors = np.linalg.eigh(in_frame(volume, "fsl"))
    for rank in (1, 2, 3):
        nifti(values[..., -rank], volume.affine).to_filename(f"{prefix}_L{rank}.nii")
        nifti(vectors[..., -rank], volume.affine).to_filename(f"{prefix}_V{rank}.nii")
    return Path(f"{prefix}_V1.nii")


def write_every_convention(volume, folder):
    """Yield a label, and the keyword arguments of ``read_tensors``, for each format.

    ``volume`` is in scanner RAS, on a grid without shear.
    """
    folder, kind = Path(folder), volume.kind
    for convention, order, frame, symmatrix in (
        ("fsl", UPPER, "fsl", False),
        ("simnibs", UPPER, "fsl", False),
        ("mrtrix", DIAGONAL, "ras", False),
        ("ants", LOWER, "voxel", True),
        ("itk", LOWER, "voxel", True),
        ("dipy", LOWER, "fsl", True),
        ("dipy-lower", LOWER, "voxel", False),
        ("dipy-upper", UPPER, "ras", False),
        ("freesurfer", FULL, "fsl", False),
    ):
        fname = folder / f"{convention}.nii"
        values = pack(in_frame(volume, frame), order)
        nifti(values, volume.affine, symmatrix=symmatrix).to_filename(fname)
        arguments = dict(fname=fname, convention=convention, kind=kind)
        if convention.startswith(("dipy", "freesurfer")):
            arguments["bvec_frame"] = frame
        yield convention, arguments
    fname = write_eigen_files(volume, folder / "dti")
    yield "fsl eigenvectors", dict(fname=fname, convention="fsl", kind=kind)
    (folder / "tensor.mif").write_bytes(mif_bytes(volume))
    yield "mif", dict(fname=folder / "tensor.mif", kind=kind)
    header, payload = nrrd_parts(volume, 7)
    (folder / "tensor.nrrd").write_bytes(header.encode() + b"\n" + payload)
    yield "nrrd", dict(fname=folder / "tensor.nrrd", kind=kind)
    header, payload = nrrd_parts(volume, 9, space="RAS", encoding="gzip")
    (folder / "tensor.raw.gz").write_bytes(payload)
    (folder / "tensor.nhdr").write_text(header + "data file: tensor.raw.gz\n")
    yield "nhdr", dict(fname=folder / "tensor.nhdr", kind=kind)
    volume.save(folder / "saved.nii", overwrite=True)
    yield "saved", dict(fname=folder / "saved.nii")


def assert_same(found, wanted, rtol=2e-6):
    """Assert that two volumes have the same tensors at the same places."""
    np.testing.assert_allclose(found.affine, wanted.affine, rtol=0, atol=1e-4)
    scale = np.abs(wanted.data).max()
    np.testing.assert_allclose(found.data, wanted.data, rtol=0, atol=rtol * scale)
    assert (found.kind, found.coord_frame) == (wanted.kind, wanted.coord_frame)


def itk_text(*parts):
    """Write (class, 4 x 4 matrix) or (class, parameters, centre) as ITK does."""
    lines = ["#Insight Transform File V1.0"]
    for i, (name, *values) in enumerate(parts):
        lines += [f"#Transform {i}", f"Transform: {name}_double_3_3"]
        if len(values) == 1:
            values = [*values[0][:3, :3].ravel(), *values[0][:3, 3]], [0, 0, 0]
        for key, numbers in zip(
            ("Parameters", "FixedParameters"), values, strict=False
        ):
            lines.append(f"{key}: {' '.join(map(str, numbers))}")
    return "\n".join(lines) + "\n"
