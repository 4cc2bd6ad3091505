"""The figures of the validation page, other than the paper's.

It needs MNE_ANISBEM_TEST_DATA. Errors are a median and a 95th percentile.
"""

import sys

import mne
import numpy as np
from common import data_folder, heads, helmets, load_sample, percent

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit


def solve(sample, **options):
    """Solve the sample subject."""
    model = ab.make_aniso_bem_model(
        "sample", subjects_dir=sample.subjects_dir, **options
    )
    return ab.make_aniso_bem_solution(model)


def forward(sample, bem, src=None, meg=False):
    """Compute a forward solution for the sample channels."""
    return ab.make_aniso_forward_solution(
        sample.info, sample.trans, src or sample.src, bem, meg
    )


def references(sample, ours, theirs):
    """Compare with the finite element references, and MEG with MNE."""
    for case, solution in ours.items():
        errors = heads.error(
            heads.triplets(forward(sample, solution)), sample.known[case]
        )
        print(f"sample, {case}: {percent(errors)}")
    fwd = mne.make_forward_solution(sample.info, sample.trans, sample.src, theirs)
    for case in ours:
        print(
            f"MNE against {case}: "
            f"{percent(heads.error(heads.triplets(fwd)[-60:], sample.known[case]))}"
        )
    plain = forward(sample, ours["isotropic"], meg=True)
    for ch_type in ("grad", "mag"):
        print(
            f"isotropic {ch_type} against MNE: "
            f"{percent(ab.compare_forwards(plain, fwd, ch_type=ch_type).error)}"
        )


def twist(sample, isotropic):
    """Twist the middle of the real brain, through a 2 mm image."""
    centre, points = np.array([0.005, -0.027, 0.038]), heads.ball_points(300, 0.044)
    moved, jacobian = heads.twist(points)

    def gain(bem, rr):
        fwd = forward(sample, bem, heads.source_space(centre + rr))
        return heads.triplets(fwd) @ sample.trans["trans"][:3, :3].T

    wanted = gain(isotropic, points)
    twisted = solve(sample, tensors=heads.twisted_tensors(0.3, centre))
    for name, bem in ("with", twisted), ("without", isotropic):
        found = np.einsum("esk,skd->esd", gain(bem, moved), jacobian)
        print(f"twist, {name} its tensors: {percent(heads.error(found, wanted))}")


def dipole_fits(sample, ours, theirs):
    """Fit noise-free fields of the anisotropic reference, at every tenth source."""
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, eeg=True, exclude=[]))
    points = sample.known["source_rr_mri"][::10]
    gain = sample.known["skull_and_dti"].reshape(60, -1, 3)[:, ::10]
    moments = 1e-8 * unit(np.random.default_rng(0).normal(size=points.shape))
    evoked = mne.EvokedArray(np.einsum("esd,sd->es", gain, moments), info)
    for name, fit, bem in (
        ("ours", ab.fit_aniso_dipole, ours),
        ("MNE", mne.fit_dipole, theirs),
    ):
        dipole = fit(evoked, mne.make_ad_hoc_cov(info), bem, sample.trans)[0]
        miss = np.linalg.norm(
            mne.transforms.apply_trans(sample.trans, dipole.pos) - points, axis=1
        )
        print(
            f"{len(points)} dipole fits, {name}: "
            f"{np.percentile(1e3 * miss, [50, 95]).round(2)} mm"
        )


def sheared_sphere():
    """Shear a sphere whose brain and skull are each cut in two."""
    for formulation in ("condensed", "symmetric"):
        figures = [percent(heads.sheared_errors(ico, formulation)) for ico in (2, 3)]
        print(f"sheared sphere at ico 2 and 3, {formulation}: {', '.join(figures)}")


def magnetic_spheres():
    """Compare MEG with the Sarvas field, and with a Biot-Savart sum."""
    solution = ab.make_aniso_bem_solution(heads.sphere_model(4, skull_anisotropy=10))
    for name, kind in ("magnetometers", 3024), ("gradiometers", 3012):
        gains = helmets.against_sarvas(helmets.helmet([kind] * 100), solution)
        print(f"Sarvas, {name}: {percent(heads.error(*gains, reference=False))}")
    errors = helmets.twist_errors((24, 16, 8, 6))
    print(
        "change of field by the twist, at spacings 24, 16, 8, 6: "
        f"{np.round(100 * errors, 1)} %"
    )


def volume_meshes():
    """Read the spheres of DUNEuro and SimNIBS."""
    folder = data_folder() / "meshes"
    print(f"DUNEuro's first dipole: RDM {heads.duneuro_rdm(folder):.4f}")
    print(f"SimNIBS's sphere: {percent(heads.simnibs_errors(folder))}")


def main():
    """Print every figure."""
    if data_folder() is None:
        sys.exit("Set MNE_ANISBEM_TEST_DATA to the folder of real data.")
    sheared_sphere()
    magnetic_spheres()
    volume_meshes()
    sample = load_sample()
    theirs = mne.make_bem_solution(
        mne.make_bem_model("sample", subjects_dir=sample.subjects_dir)
    )
    ours = dict(
        isotropic=solve(sample),
        skull=solve(sample, skull_anisotropy=10),
        skull_and_dti=solve(
            sample, skull_anisotropy=10, tensors=ab.read_tensors(sample.dti, "fsl")
        ),
    )
    references(sample, ours, theirs)
    twist(sample, ours["isotropic"])
    dipole_fits(sample, ours["skull_and_dti"], theirs)


if __name__ == "__main__":
    main()
