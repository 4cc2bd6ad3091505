"""Symmetries that the gain must have, on a lopsided head with a tensor field."""

from functools import cache

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_points,
    error,
    gain,
    source_space,
    triplets,
    twisted_tensors,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mne_anisbem as ab

pytestmark = pytest.mark.slow
POINTS = ball_points(12, 0.045)
few = settings(max_examples=2)
seeds = st.integers(0, 2**31)


def warp(rr):
    """Stretch and bend, so that no symmetry leaves the mesher a tie to break."""
    return rr * [0.9, 1.1, 1] + 0.7 * rr[:, [1, 2, 0]] * (
        rr[:, [0, 0, 1]] + [0.01, 0.02, 0.03]
    )


def solve(turn=None, shift=0, size=1, factor=1, rng=None):
    turn = np.eye(3) if turn is None else turn

    def move(rr):
        return size * rr @ turn.T + shift

    surfs = ab.analytic.sphere_surfaces(RADII, factor * SIGMA, 2)
    for k, surf in enumerate(surfs):
        surf["rr"] = move(warp(Rotation.random(random_state=k).apply(surf["rr"])))
        if rng is not None:
            order = rng.permutation(len(surf["rr"]))
            tris = np.argsort(order)[rng.permutation(surf["tris"])]
            surf.update(rr=surf["rr"][order], tris=np.roll(tris, 1, axis=1))
    matrix = np.eye(4)
    matrix[:3] = np.c_[size * turn, 1e3 * (shift + np.zeros(3))]
    tensors = twisted_tensors(factor * SIGMA[0], voxel=0.01).transform(matrix)
    model = ab.AnisoBEMModel.from_surfaces(
        surfs, tensors=tensors, skull_anisotropy=10, spacing=18 * size
    )
    found = gain(
        model, move(warp(0.1 * ELECTRODES)), move(POINTS), source_radius=3 * size
    )
    return found @ turn * size**2 * factor


plain = cache(solve)


@few
@given(seeds)
def test_rigid_motion(seed):
    shift = np.random.default_rng(seed).uniform(-0.2, 0.2, 3)
    found = solve(Rotation.random(random_state=seed).as_matrix(), shift)
    assert error(found, plain(), False).max() < 1e-4


# The check on fibres steps by millimetres, and finds a shrunken twist rough.
@pytest.mark.filterwarnings("ignore:The orientation of the tensors")
@pytest.mark.parametrize("size", [0.2, 8])
def test_the_gain_falls_with_the_square_of_the_size(size):
    assert error(solve(size=size), plain(), False).max() < 1e-4


@pytest.mark.parametrize("factor", [0.2, 8])
def test_the_gain_falls_with_conductivity(factor):
    assert error(solve(factor=factor), plain(), False).max() < 1e-4


@few
@given(seeds)
def test_the_order_of_vertices_and_triangles(seed):
    assert error(solve(rng=np.random.default_rng(seed)), plain(), False).max() < 1e-4


@few
@given(seed=seeds)
def test_the_order_of_channels_and_sources(demo_solution, demo_files, seed):
    info, rng = ab.datasets.make_demo_info(meg=True), np.random.default_rng(seed)
    channels = rng.permutation(info["nchan"])[:16]
    sources = rng.permutation(len(POINTS))
    points = POINTS * 0.7 + [0, -0.02, 0.015]
    a, b = (
        ab.make_aniso_forward_solution(
            mne.pick_info(info, picks),
            demo_files.trans,
            source_space(rr),
            demo_solution,
        )
        for picks, rr in ((np.sort(channels), points), (channels, points[sources]))
    )
    wanted = triplets(a)[
        [a["sol"]["row_names"].index(name) for name in b["sol"]["row_names"]]
    ]
    scale = np.linalg.norm(wanted, axis=(1, 2), keepdims=True)
    assert np.abs((triplets(b) - wanted[:, sources]) / scale).max() < 1e-5
