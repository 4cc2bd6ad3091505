"""The experiments of Pillain, Rahmouni and Andriulli, with both formulations.

The realistic head needs MNE_ANISBEM_TEST_DATA, and is left out without it.
"""

import time

import numpy as np
from common import data_folder, heads, load_sample, percent

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit
from mne_anisbem._head.lattice_resolution import lattice_error
from mne_anisbem._head.tensors import skull_tensors
from mne_anisbem.analytic import sphere_gain, sphere_points

RADII, SIGMA = np.array([0.87, 0.92, 1.0]), np.array([1, 1 / 15, 1])
RADIAL, TANGENTIAL = heads.skull_values(10, SIGMA)
ELECTRODES = sphere_points(256)
PAPER = {0.01: 0.23, 0.4: 0.79, 0.7: 2.0, 0.8: 3.0, 0.9: 5.0, 0.94: 6.6, 0.98: 14.9}


def dipole_errors(bem, points, moments):
    """Return the relative error of each dipole, after average referencing."""
    found, wanted = (
        np.einsum("esd,...sd->e...s", gain - gain.mean(0), moments)
        for gain in (
            heads.gain(bem, ELECTRODES, points),
            sphere_gain(ELECTRODES, points, RADII, RADIAL, TANGENTIAL),
        )
    )
    return np.linalg.norm(found - wanted, axis=0) / np.linalg.norm(wanted, axis=0)


def central_error(bem):
    """Return the error, in percent, of a dipole along z at the centre."""
    return 100 * dipole_errors(bem, np.zeros((1, 3)), [[0, 0, 1]])[0]


def sphere(ico, aligned=True):
    """Make the paper's sphere from its surfaces."""
    make = heads.sphere_model if aligned else heads.unaligned_sphere
    return make(ico, SIGMA, RADII, skull_anisotropy=10)


def prisms(ico=3, layers=2):
    """Make it as a volume mesh, with some layers of prisms in the skull."""
    rr, tets, shell = heads.ball_mesh(ico, [*np.linspace(0.87, 0.92, layers + 1), 1])
    sigma, bone = np.tile(np.eye(3), (len(tets), 1, 1)), (shell > 0) & (shell <= layers)
    sigma[bone] = skull_tensors(unit(rr[tets[bone]].mean(1)), RADIAL[1], TANGENTIAL[1])
    return ab.AnisoBEMModel.from_tetrahedra(rr, tets, sigma)


def convergence():
    """Refine the sphere."""
    print("Convergence: unknowns and error of the central dipole at ico 1 to 4")
    for name, make in {
        "symmetric, 1, 1, 2 and 4 layers of prisms": lambda ico: prisms(
            ico, max(2**ico // 4, 1)
        ),
        "symmetric, one layer": sphere,
        "condensed, one layer": sphere,
    }.items():
        formulation = name.split(",")[0]
        sizes, errors = [], []
        for ico in range(1, 5):
            solution = ab.make_aniso_bem_solution(make(ico), formulation=formulation)
            sizes.append(solution.n_unknowns)
            errors.append(central_error(solution))
        order = -np.polyfit(range(4), np.log2(errors), 1)[0]
        print(f"  {name}: {sizes}, {np.round(errors, 2)} %, order {order:.2f}")


def table():
    """Time the symmetric system at the size of the paper's table."""
    model = prisms()
    solution = ab.make_aniso_bem_solution(model, formulation="symmetric")
    start, error = time.perf_counter(), central_error(solution)
    solve = time.perf_counter() - start + solution.timings["factorisation"]
    print(
        "Table (the paper: 545 s, 12.7 s, 19,392 unknowns, sparsity 0.1, 1.3 %)\n"
        f"  assembly {solution.timings['assembly']:.1f} s, solve {solve:.1f} s, "
        f"{solution.n_unknowns:,} unknowns, sparsity "
        f"{model.describe('symmetric')['sparsity']:.3f}, {error:.2f} %"
    )


def eccentricity():
    """Put 200 random dipoles, radial and tangential, at each eccentricity."""
    rng = np.random.default_rng(0)
    radial = unit(rng.normal(size=(200 * len(PAPER), 3)))
    tangential = unit(np.cross(radial, rng.normal(size=radial.shape)))
    points = RADII[0] * np.repeat(list(PAPER), 200)[:, None] * radial
    print(
        f"Median error in % at the eccentricities {list(PAPER)}\n  paper: "
        f"{list(PAPER.values())}"
    )
    for name, bem in (
        (
            "symmetric, ico 3, prisms",
            ab.make_aniso_bem_solution(prisms(), formulation="symmetric"),
        ),
        ("condensed, ico 4", sphere(4)),
        ("condensed, ico 4, vertices not aligned", sphere(4, aligned=False)),
    ):
        errors = 100 * dipole_errors(bem, points, [radial, tangential]).reshape(
            2, -1, 200
        )
        print(f"  {name}: {np.median(errors, (0, 2)).round(2)}")
        for kind, each in zip(("radial", "tangential"), errors, strict=True):
            print(f"      {kind}: {np.median(each, 1).round(2)}")


def realistic_head(sample, reference, settings, tensors=None):
    """Solve sample at pairs of spacing and epsilon, against a reference."""
    print(f"Realistic head, {reference} (the paper's skull: 11,698 domains, 4.5 %)")
    for spacing, epsilon in settings:
        start = time.perf_counter()
        model = ab.make_aniso_bem_model(
            "sample",
            subjects_dir=sample.subjects_dir,
            skull_anisotropy=10,
            tensors=tensors,
            spacing=spacing,
            epsilon=epsilon,
        )
        solution = ab.make_aniso_bem_solution(model, formulation="symmetric")
        fwd = ab.make_aniso_forward_solution(
            sample.info, sample.trans, sample.src, solution, meg=False
        )
        errors = heads.error(heads.triplets(fwd), sample.known[reference])
        seconds, sizes = time.perf_counter() - start, model.describe("symmetric")
        estimate = lattice_error(model._head, "symmetric") or 0
        print(
            f"  spacing {spacing}, epsilon {epsilon}: {model.n_domains:,} domains, "
            f"{solution.n_unknowns:,} unknowns, {percent(errors)} "
            f"(lattice: {estimate:.1%}), {sizes['operations'] / 1e9:.0f} GFlop, "
            f"{sizes['memory'] / 1e9:.1f} GB, {seconds:.0f} s",
            flush=True,
        )
        del solution


if __name__ == "__main__":
    convergence()
    table()
    eccentricity()
    if data_folder():
        sample = load_sample()
        realistic_head(sample, "skull", [(8, e) for e in (0.001, 0.03, 0.1, 0.2, 0.4)])
        realistic_head(
            sample,
            "skull_and_dti",
            [(12, 0.001), (8, 0.001), (6, 0.001), (8, 0.03), (8, 0.1)],
            ab.read_tensors(sample.dti, "fsl"),
        )
