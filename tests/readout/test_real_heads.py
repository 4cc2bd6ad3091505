"""Real heads: the reference leadfields, and the flaws that real inputs have."""

import shutil

import mne
import numpy as np
import pytest
from heads import (
    ball_points,
    eeg_info,
    error,
    source_space,
    triplets,
    twist,
    twisted_tensors,
)
from numpy.testing import assert_array_equal
from tensor_writers import assert_same, write_every_convention

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import area_vectors, unit, vertex_normals
from mne_anisbem._core.mesh.search import TriangleSearch
from mne_anisbem._formats.mne_dicts.meg_channels import free_space

pytestmark = pytest.mark.slow

CENTRE = np.array([0.005, -0.027, 0.038])  # with 55 mm of brain all around


def forward(sample, bem, src=None, **options):
    return ab.make_aniso_forward_solution(
        sample.info, sample.trans, src or sample.src, bem, meg=False, **options
    )


def model_of(sample, subject="sample", **options):
    return ab.make_aniso_bem_model(
        subject, **{"subjects_dir": sample.subjects_dir, **options}
    )


@pytest.fixture(scope="module")
def isotropic(sample):
    return ab.make_aniso_bem_solution(model_of(sample))


@pytest.fixture(scope="module")
def coarse(sample):
    return ab.make_aniso_bem_solution(model_of(sample, ico=3))


def percentiles(sample, bem, case):
    fwd = forward(sample, bem, mindist=5.0)
    assert fwd.ch_names == sample.known["ch_names"].tolist()
    return 100 * np.percentile(error(triplets(fwd), sample.known[case]), [50, 95])


def test_isotropic_reference(sample, isotropic):
    assert (percentiles(sample, isotropic, "isotropic") <= [0.3, 0.7]).all()


def test_skull_reference(sample):
    model = model_of(sample, skull_anisotropy=10)
    assert (percentiles(sample, model, "skull") <= [0.7, 1.5]).all()


def test_skull_and_dti_reference(sample, sample_solution):
    assert (percentiles(sample, sample_solution, "skull_and_dti") <= [1.3, 2.5]).all()


def test_twist_in_a_real_head(sample, coarse):
    centre = CENTRE
    points = ball_points(100, 0.044)
    moved, jacobian = twist(points)
    model = model_of(sample, ico=3, tensors=twisted_tensors(0.3, centre))
    turn = sample.trans["trans"][:3, :3].T  # to give the dipoles in the MRI frame
    wanted = triplets(forward(sample, coarse, source_space(centre + points))) @ turn
    found = triplets(forward(sample, model, source_space(centre + moved))) @ turn
    assert np.median(error(np.einsum("esk,skd->esd", found, jacobian), wanted)) < 0.01


def test_every_convention_gives_one_leadfield(sample, tmp_path):
    def solve(tensors):
        model = model_of(sample, ico=2, tensors=tensors, spacing=16)
        return triplets(
            forward(sample, model, source_space(CENTRE + ball_points(30, 0.03)))
        )

    wanted, count = solve(sample.tensors), 0
    for label, arguments in write_every_convention(sample.tensors, tmp_path):
        found = ab.read_tensors(**arguments)
        assert_same(found, sample.tensors)
        if label in ("fsl eigenvectors", "nhdr"):  # as all are the same volume
            assert error(solve(found), wanted).max() < 1e-4, label
        count += 1
    assert count >= 10


@pytest.mark.filterwarnings("ignore:.*too close")
@pytest.mark.parametrize("subject", ["sample_ecog", "sample_seeg"])
def test_heads_whose_inner_skull_crosses_itself(sample, subject):
    with pytest.raises(ValueError, match=r"inner skull crosses itself.*\) mm"):
        model_of(sample, subject, on_defects="raise")
    with pytest.warns(RuntimeWarning, match="inner skull crosse[sd] itself") as caught:
        model = model_of(sample, subject, skull_anisotropy=10)
    assert len(caught) == len(model.repairs) == 1
    (inner,) = mne.make_bem_model(subject, 4, [0.3], sample.subjects_dir)
    scalp = model.surfaces[0]
    info = eeg_info(scalp["rr"][scalp["rr"][:, 2] > 0][::75])
    if subject == "sample_ecog":
        src = mne.setup_source_space(
            subject, "oct5", subjects_dir=sample.subjects_dir, add_dist=False
        )
    else:  # around the repair, so some are inside the skull as given but not as mended
        spots = model.repairs[0].points
        src = source_space((spots[:, None] + ball_points(30, 0.004)).reshape(-1, 3))
    fwd = ab.make_aniso_forward_solution(info, None, src, model)
    bem = free_space(1.0)  # MNE's choice of sources needs no solution
    bem["surfs"][-1] = mne.surface.complete_surface_info(inner)
    bem["solution"] = np.zeros([sum(len(surf["rr"]) for surf in bem["surfs"])] * 2)
    meg = ab.datasets.make_demo_info(meg=True)
    meg = mne.pick_info(meg, [0])
    meg["chs"][0]["loc"][:3] *= 3
    theirs = mne.make_forward_solution(meg, None, src, bem)
    assert_array_equal(fwd["source_rr"], theirs["source_rr"])
    norms = np.linalg.norm(triplets(fwd), axis=(0, 2))
    assert np.median(norms) / 4 < norms.min() and norms.max() < 4 * np.median(norms)


@pytest.mark.parametrize(
    "layers", [("inner_skull", "outer_skull"), ("outer_skull", "outer_skin")]
)
def test_layers_that_cross_a_little(sample, coarse, tmp_path, layers):
    shutil.copytree(
        sample.subjects_dir / "sample/bem",
        tmp_path / "sample/bem",
        copy_function=shutil.copyfile,
    )
    inner, outer = (tmp_path / f"sample/bem/{name}.surf" for name in layers)
    (rr, tris), wall = mne.read_surface(inner), mne.read_surface(outer)
    spot = np.linalg.norm(rr - rr[rr[:, 1].argmax()], axis=1).argsort()[:12]
    foot = TriangleSearch(*wall).closest(rr[spot]).point
    rr[spot] = foot + unit(foot - rr[spot])
    mne.write_surface(inner, rr, tris, overwrite=True)
    with pytest.warns(RuntimeWarning, match="cross|touch"):
        model = model_of(sample, ico=3, subjects_dir=tmp_path)
    points = sample.known["source_rr_mri"]
    src = source_space(
        points[np.linalg.norm(points - rr[spot[0]] / 1e3, axis=1) > 0.06]
    )
    errors = error(
        triplets(forward(sample, model, src)), triplets(forward(sample, coarse, src))
    )
    assert errors.max() < 0.01


@pytest.mark.parametrize("head", ["isotropic", "sample_solution"])
def test_sources_on_the_inner_skull(sample, head, request):
    rr, tris = mne.read_surface(sample.subjects_dir / "sample/bem/inner_skull.surf")
    under = np.r_[rr[::100], rr[tris[::200]].mean(1), rr[tris[::200, :2]].mean(1)]
    normals = np.r_[
        vertex_normals(rr, tris)[::100], *[unit(area_vectors(rr, tris[::200]))] * 2
    ]
    depths = np.array([-1, 0.01, 1, 3.01, 4])
    src = source_space((under - depths[:, None, None] * normals).reshape(-1, 3) / 1e3)
    n = len(under)
    with pytest.warns(
        RuntimeWarning, match=rf"{2 * n} of {4 * n} sources are too close"
    ):
        fwd = forward(sample, request.getfixturevalue(head), src)
    assert_array_equal(fwd["src"][0]["vertno"], np.arange(n, 5 * n))
    norms = np.linalg.norm(triplets(fwd), axis=(0, 2)).reshape(4, n)
    assert np.abs(np.log2(norms[:2] / norms[2:])).max() < 1


def test_a_missing_trans_and_a_shrunken_source_space(sample, coarse, data):
    with pytest.warns(RuntimeWarning, match="more than 15 mm from the scalp.*EEG 0"):
        ab.make_aniso_forward_solution(
            sample.info, None, source_space([CENTRE]), coarse, meg=False
        )
    with pytest.warns(RuntimeWarning, match="units"):
        forward(sample, coarse, data / "eeg/shrunken-src.fif.gz")


def test_tensors_that_would_do_nothing(sample):
    far = np.eye(4)
    far[0, 3] = 500
    empty = ab.TensorVolume(
        0 * sample.tensors.data, sample.tensors.affine, kind="diffusion"
    )
    for tensors, message in (
        (sample.tensors.transform(far), "miss the head"),
        (empty, "zero"),
    ):
        with pytest.raises(ValueError, match=message):
            model_of(sample, ico=2, tensors=tensors, spacing=16)
    # This subject has no T1, but its aseg shows that they are another's.
    with pytest.warns(RuntimeWarning, match="out of place"):
        model_of(sample, "sample_seeg", ico=2, tensors=sample.tensors)
