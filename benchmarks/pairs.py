"""Pairs of triangles integrated in a second of one core, for each kind of pair."""

import time

import numpy as np
from common import heads

from mne_anisbem._base.jit import kernel
from mne_anisbem._core.bem import boundary_operators as operators
from mne_anisbem._core.bem import triangle_integrals as integrals
from mne_anisbem._core.bem.surface_domains import Domains
from mne_anisbem._core.bem.triangle_integrals import pair_integrals, triangle_table
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import FACES


def report(name, n_pairs, task):
    """Print the best of five runs, by the processor time of this thread."""
    seconds = []
    for _ in range(5):
        start = time.thread_time()
        task()
        seconds.append(time.thread_time() - start)
    print(f"{name:<46}{n_pairs / min(seconds) / 1e6:8.2f} million pairs a second")


@kernel
def integrate(table, pairs):
    """Sum S and D over some pairs."""
    total = 0.0
    for k in range(len(pairs)):
        single, double = pair_integrals(table[pairs[k, 0]], table[pairs[k, 1]])
        total += single + double[0] + double[1] + double[2]
    return total


def near_pairs():
    """Time the two rules for near pairs, on a sphere."""
    rr, tris = icosphere(3)
    table = triangle_table(rr[tris])
    centres, radii = table[:, integrals.CENTRE], table[:, integrals.SIZE, 1]
    apart = np.linalg.norm(centres[:, None] - centres, axis=2)
    apart /= radii[:, None] + radii
    for name, low, high in (
        ("Pairs that may touch, 27 points", 0, integrals.CLOSE),
        ("Other near pairs, 7 points", integrals.CLOSE, integrals.FAR),
    ):
        pairs = np.tile(np.argwhere((low < apart) & (apart < high)), (4, 1))
        report(name, len(pairs), lambda pairs=pairs: integrate(table, pairs))


def small_domains(name, rr, tris, copies):
    """Time the blocks of many small domains, with the tables of their triangles."""
    n, size = len(tris), len(tris) + len(rr)
    corners = np.tile(rr[tris], (copies, 1, 1))
    slots = np.tile(np.c_[tris, len(rr) + np.arange(n)], (copies, 1))
    steps, entries = np.arange(copies + 1), np.zeros(copies * size**2)
    layout = np.ones(copies), np.full(copies, size), steps * size**2, entries

    def task():
        entries.fill(0)
        table = triangle_table(corners)
        operators.assemble_small(table, steps * n, slots, np.ones(len(table)), *layout)

    report(name, copies * n**2, task)


def large_domain(ico):
    """Time the block of a sphere, nearly all of whose pairs are far."""
    rr, tris = icosphere(ico)
    n, size = len(tris), len(tris) + len(rr)
    domains = Domains(rr, np.array([0, n]), tris, np.zeros(n, bool), np.eye(3)[None])
    boundary, block = domains.boundary(0), np.zeros((size, size), np.float32)
    report(
        f"A large domain, {n:,} triangles",
        n**2,
        lambda: operators.assemble_large(
            boundary, np.ones(n), block[:n], block[n:, n:]
        ),
    )


if __name__ == "__main__":
    near_pairs()
    small_domains("Tetrahedra as domains", heads.ball_points(4, 1), FACES, 3000)
    for ico, copies in (0, 400), (1, 40), (2, 4):
        small_domains(f"Domains of {20 * 4**ico} triangles", *icosphere(ico), copies)
    large_domain(4)
