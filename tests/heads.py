"""Small heads with exact answers, and the error that the tests quote."""

from functools import cache

import mne
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import FACES, neighbours, signed_volumes, unit
from mne_anisbem.analytic import sphere_gain, sphere_points, sphere_surfaces

RADII = np.array([0.087, 0.092, 0.1])
SIGMA = np.array([0.33, 0.02, 0.45])
ELECTRODES = sphere_points(40)


def eeg_info(electrodes):
    names = [f"E{k}" for k in range(len(electrodes))]
    info = mne.create_info(names, 1000.0, "eeg")
    for channel, position in zip(info["chs"], electrodes, strict=True):
        channel["loc"][:6] = [*position, 0, 0, 0]
    return info


def source_space(points):
    points = np.array(points, float)
    pos = dict(rr=points, nn=np.tile([0.0, 0.0, 1.0], (len(points), 1)))
    return mne.setup_volume_source_space(pos=pos, verbose=False)


def triplets(fwd):
    return fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)


def gain(bem, electrodes, points, trans=None, **options):
    """Return the EEG gain as (n_electrodes, n_sources, 3)."""
    fwd = ab.make_aniso_forward_solution(
        eeg_info(electrodes), trans, source_space(points), bem, **options
    )
    assert fwd["nsource"] == len(points)
    return triplets(fwd)


def error(found, wanted, reference=True):
    """Return the relative error at each source, after average referencing."""
    found, wanted = (g.reshape(len(g), -1, 3) for g in (found, wanted))
    if reference:
        found, wanted = found - found.mean(0), wanted - wanted.mean(0)
    return np.sqrt(((found - wanted) ** 2).sum((0, 2)) / (wanted**2).sum((0, 2)))


def white_noise(cov, shape):
    """Draw noise for a diagonal covariance, the same on every processor.

    MNE's add_noise turns its draws by the covariance's eigenvectors. Where eigenvalues
    are equal those are arbitrary, and each BLAS kernel finds others.
    """
    return np.sqrt(cov.data)[:, None] * np.random.default_rng(0).normal(size=shape)


def ball_points(n, radius, seed=0):
    rng = np.random.default_rng(seed)
    directions = Rotation.random(random_state=seed).apply(sphere_points(n))
    return directions * radius * np.cbrt(rng.uniform(0.01, 1, (n, 1)))


def sphere_model(ico, sigma=SIGMA, radii=RADII, **options):
    return ab.AnisoBEMModel.from_surfaces(sphere_surfaces(radii, sigma, ico), **options)


def unaligned_sphere(ico, sigma=SIGMA, radii=RADII, **options):
    """Make a sphere whose surfaces are turned so that no vertices line up."""
    surfs = sphere_surfaces(radii, sigma, ico)
    for seed, surf in enumerate(surfs):
        surf["rr"] = Rotation.random(random_state=seed).apply(surf["rr"])
    return ab.AnisoBEMModel.from_surfaces(surfs, **options)


def sphere_error(bem, points, radial=SIGMA, tangential=None, radii=RADII, **options):
    found = gain(bem, radii[-1] * ELECTRODES, points, **options)
    return error(found, sphere_gain(ELECTRODES, points, radii, radial, tangential))


def skull_values(ratio, sigma=SIGMA):
    """Return the radial and tangential conductivities under the volume constraint."""
    return sigma * [1, ratio ** (-2 / 3), 1], sigma * [1, ratio ** (1 / 3), 1]


def ball_mesh(ico, radii):
    """Return a ball of tetrahedra, a cone and then prisms, and each one's shell."""
    points, tris = icosphere(ico)
    n, low = len(points), np.sort(tris, 1)
    rr = np.vstack([*(radius * points for radius in radii), [0, 0, 0]])
    tets = [np.c_[low, np.full(len(low), len(rr) - 1)]]
    for k in range(len(radii) - 1):
        prism = np.c_[low, low + n] + k * n
        tets.append(np.vstack([prism[:, j : j + 4] for j in range(3)]))
    return rr, np.vstack(tets), np.repeat(range(len(radii)), [len(t) for t in tets])


def cut_sphere(ico, radii=RADII):
    """Return interfaces of three layers, with brain and skull each cut in two.

    The domains are 0 and 1 (brain), 2 and 3 (skull) and 4 (scalp).
    """
    shells = np.linspace(0, radii[0], 2**ico + 1)[1:]
    rr, tets, shell = ball_mesh(ico, [*shells, *radii[1:]])
    layer = np.maximum(shell - len(shells) + 1, 0)
    domain = np.minimum(2 * layer + (rr[tets].mean(1)[:, 2] > 0), 4)
    return (rr, *interfaces_of(rr, tets, domain))


def interfaces_of(rr, tets, domain):
    """Return the triangles between the domains of some tetrahedra, and their sides."""
    tets = tets.copy()
    inverted = signed_volumes(rr, tets) < 0
    tets[inverted] = tets[inverted][:, [1, 0, 2, 3]]
    beyond = np.r_[domain, -1][neighbours(tets)]
    tet, face = np.nonzero(beyond < domain[:, None])
    return tets[tet[:, None], FACES[face]], np.c_[domain[tet], beyond[tet, face]]


def twist(points, angle=0.8, reach=0.045):
    """Turn points about z by an angle that fades with radius; give the Jacobian."""

    def move(x):
        fraction = np.minimum((x**2).sum(-1) / reach**2, 1)
        turn = Rotation.from_rotvec(np.outer(angle * (1 - fraction) ** 2, [0, 0, 1]))
        return turn.apply(x)

    columns = [(move(points + d) - move(points - d)) / 2e-7 for d in 1e-7 * np.eye(3)]
    return move(points), np.stack(columns, -1)


def twisted_tensors(sigma, centre=(0, 0, 0), voxel=0.002):
    """Return the conductivity of a twisted brain, on an oblique grid."""
    turn, n = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), round(0.05 / voxel)
    grid = (
        voxel * np.mgrid[-n : n + 1, -n : n + 1, -n : n + 1].reshape(3, -1).T @ turn.T
    )
    jacobian = twist(twist(grid, -0.8)[0])[1]
    data = sigma * jacobian @ jacobian.swapaxes(1, 2)
    affine = np.eye(4)
    affine[:3] = 1e3 * np.c_[voxel * turn, grid[0] + centre]
    shape = (2 * n + 1,) * 3 + (3, 3)
    return ab.TensorVolume(
        data.reshape(shape), affine, kind="conductivity", coord_frame="mri"
    )


def turning_tensors(ratio, reach=0.06):
    """Make fibres in the xy plane that turn by a radian in ``reach`` along x."""
    angle = 0.004 * np.arange(-27, 28) / reach
    along = np.c_[np.cos(angle), np.sin(angle), 0 * angle][:, None, None, :, None]
    data = np.eye(3) + (ratio - 1) * along @ along.swapaxes(3, 4)
    affine = np.r_[np.c_[np.diag([4, 216, 216]), [-108] * 3], [[0, 0, 0, 1]]]
    data = 0.33 / np.cbrt(ratio) * np.tile(data, (1, 2, 2, 1, 1))
    return ab.TensorVolume(data, affine, kind="conductivity", coord_frame="mri")


@cache
def random_fibres(ratio, width):
    """Make fibres whose direction is noise, blurred over that many 3 mm voxels."""
    noise = np.random.default_rng(0).normal(size=(60, 60, 60, 3, 3))
    noise = gaussian_filter(noise + noise.swapaxes(3, 4), width, axes=(0, 1, 2))
    along = np.linalg.eigh(noise)[1][..., 2:]
    data = np.eye(3) + (ratio - 1) * along @ along.swapaxes(3, 4)
    affine = np.r_[np.c_[3 * np.eye(3), [-88.5] * 3], [[0, 0, 0, 1]]]
    return ab.TensorVolume(
        0.33 / np.cbrt(ratio) * data, affine, kind="conductivity", coord_frame="mri"
    )


def sheared_errors(ico, formulation):
    """Shear the cut sphere, which leaves its potentials as they were."""
    shear = np.array([[1.1, 0.3, 0.0], [0.0, 0.9, 0.2], [0.1, 0.0, 1.0]])
    tensors = (
        SIGMA[[0, 0, 1, 1, 2], None, None] * (shear @ shear.T) / np.linalg.det(shear)
    )
    points, (rr, tris, sides) = ball_points(60, 0.07), cut_sphere(ico)
    points = points[abs(points[:, 2]) > 0.008]
    model = ab.AnisoBEMModel.from_interfaces(rr @ shear.T, tris, sides, tensors)
    solution = ab.make_aniso_bem_solution(model, formulation=formulation)
    found = gain(solution, 0.1 * ELECTRODES @ shear.T, points @ shear.T)
    return error(found @ shear, sphere_gain(ELECTRODES, points, RADII, SIGMA))


def read_sphere(fname, tags, sigma):
    """Read a Gmsh sphere whose tags are listed from the inside out."""
    conductivity = dict(zip(tags, sigma, strict=True))
    model = ab.AnisoBEMModel.from_gmsh(
        fname, conductivity, unit="mm", coord_frame="mri"
    )
    assert model.settings["source_tags"] == tags[:1]
    return model


def duneuro_rdm(folder):
    radii, sigma = [0.078, 0.08, 0.086, 0.092], [0.33, 1.79, 0.01, 0.43]
    model = read_sphere(folder / "duneuro_sphere4.msh", [3, 2, 1, 0], sigma)
    electrodes = np.loadtxt(folder / "duneuro_electrodes.txt") / 1e3
    position, moment = np.loadtxt(folder / "duneuro_dipoles.txt")[0].reshape(2, 1, 3)
    found = gain(model, electrodes, position / 1e3)
    wanted = sphere_gain(electrodes - 0.127, position / 1e3 - 0.127, radii, sigma)
    a, b = (unit((g - g.mean(0))[:, 0] @ moment[0]) for g in (found, wanted))
    return np.linalg.norm(a - b)


def simnibs_errors(folder):
    radii, sigma = [0.085, 0.09, 0.095], [0.33, 0.01, 0.43]
    model = read_sphere(folder / "simnibs_sphere3.msh", [3, 4, 5], sigma)
    return sphere_error(model, ball_points(100, 0.075), sigma, radii=radii)
