"""MEG sensors around the small heads, and exact fields for them."""

import mne
import numpy as np
from heads import (
    ball_points,
    source_space,
    sphere_model,
    triplets,
    twist,
    twisted_tensors,
)
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem.analytic import sphere_points

POINTS = ball_points(30, 0.07)
SARVAS = mne.make_sphere_model((0, 0, 0), None, verbose=False)


def helmet(coil_types, radius=0.125, n_references=0):
    """Put sensors about the sphere, tilted so that they see its volume currents."""
    n = len(coil_types)
    kinds = ["mag"] * (n - n_references) + ["ref_meg"] * n_references
    info = mne.create_info([f"M{k}" for k in range(n)], 1000.0, kinds)
    info["dev_head_t"] = mne.Transform("meg", "head")
    info["dev_head_t"]["trans"][:3, :3] = Rotation.from_rotvec(
        [0.2, 0.1, 0]
    ).as_matrix()
    tilt = Rotation.from_rotvec([0.5, 0, 0])
    for channel, kind, outwards in zip(
        info["chs"], coil_types, sphere_points(n), strict=True
    ):
        axes = (Rotation.align_vectors([outwards], [[0, 0, 1]])[0] * tilt).as_matrix()
        channel.update(coil_type=kind, loc=np.r_[radius * outwards, axes.T.ravel()])
    return info


def against_sarvas(info, bem, points=POINTS, **options):
    src = source_space(points)
    ours = ab.make_aniso_forward_solution(info, None, src, bem, **options)
    theirs = mne.make_forward_solution(info, None, src, SARVAS, **options)
    assert ours["sol"]["row_names"] == theirs["sol"]["row_names"]
    return triplets(ours), triplets(theirs)


def twisted_field():
    """Give magnetometers, sources, and the field of the twisted brain's exact currents.

    Twisting carries each current element of the plain sphere to a new place and
    direction. So the field changes by a Biot-Savart sum over the twisted zone, of the
    elements after the twist less those before. The sources lie outside that zone.
    """
    info = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 30)
    points = 0.058 * sphere_points(8)
    grid = 0.002 * (np.mgrid[-23:23, -23:23, -23:23].reshape(3, -1).T + 0.5)
    grid = grid[np.linalg.norm(grid, axis=1) < 0.045]
    currents = homogeneous_currents(grid, points, 0.1) * 0.002**3
    moved, jacobian = twist(grid)
    loc = (
        np.array([ch["loc"] for ch in info["chs"]]).reshape(-1, 4, 3)
        @ info["dev_head_t"]["trans"][:3, :3].T
    )

    def biot_savart(rr, elements):
        d = loc[:, None, 0] - rr
        kernel = (
            1e-7
            * np.cross(d, loc[:, None, 3])
            / np.linalg.norm(d, axis=2, keepdims=True) ** 3
        )
        return np.tensordot(kernel, elements, 2)

    change = biot_savart(
        moved, np.einsum("pij,pjsd->pisd", jacobian, currents)
    ) - biot_savart(grid, currents)
    plain = triplets(
        mne.make_forward_solution(info, None, source_space(points), SARVAS)
    )
    return info, points, plain, change


def homogeneous_currents(rr, sources, radius):
    """Return the current density (point, axis, source, moment) of dipoles in a ball.

    The potential of a unit monopole is 1 / |x - y| plus the series of
    (n + 1) / n (|x| |y|)^n P_n / radius^(2n + 1), over 4 pi sigma, summed here in
    closed form and differentiated numerically.
    """

    def potential(x, y):
        inner = x @ y.T / radius**2
        root = np.sqrt(
            1 - 2 * inner + np.outer((x**2).sum(1), (y**2).sum(1)) / radius**4
        )
        direct = 1 / np.linalg.norm(x[:, None] - y, axis=2)
        return (direct + (1 / root - np.log(1 - inner + root)) / radius) / (4 * np.pi)

    steps = 1e-5 * np.eye(3)
    mixed = [
        [
            sum(
                a * b * potential(rr + a * dx, sources + b * dy)
                for a in (1, -1)
                for b in (1, -1)
            )
            for dy in steps
        ]
        for dx in steps
    ]
    return -np.transpose(mixed, (2, 0, 3, 1)) / 4e-10


def twist_errors(spacings):
    """Return the relative error of the change that the twist makes, at each spacing."""
    info, points, plain, change = twisted_field()
    tensors, errors = twisted_tensors(0.3), []
    for spacing in spacings:
        model = sphere_model(3, [0.3], [0.1], tensors=tensors, spacing=spacing)
        fwd = ab.make_aniso_forward_solution(info, None, source_space(points), model)
        errors.append(np.linalg.norm(triplets(fwd) - plain - change))
    return errors / np.linalg.norm(change)
