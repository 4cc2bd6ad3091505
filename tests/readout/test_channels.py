"""Each row is what its channel reads, or the user is told which channel is not."""

import codecs
import json
import logging
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    ball_points,
    eeg_info,
    error,
    gain,
    source_space,
    sphere_model,
    triplets,
)
from helmets import against_sarvas, helmet
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

import mne_anisbem as ab

SRC = source_space(ball_points(5, 0.06))


@pytest.fixture(scope="module")
def solution():
    return ab.make_aniso_bem_solution(sphere_model(2))


@pytest.fixture
def plain(solution):
    """Give a Forward, and its columns as data."""
    info = eeg_info(0.1 * ELECTRODES)
    fwd = ab.make_aniso_forward_solution(info, None, SRC, solution)
    return fwd, mne.EvokedArray(fwd["sol"]["data"].copy(), info)


def assert_reads(fwd, data):
    assert fwd["sol"]["row_names"] == fwd.ch_names == data.ch_names
    assert_allclose(fwd["sol"]["data"], data.data, atol=1e-4 * data.data.max())


def test_bipolar_channels(solution, plain, tmp_path):
    fwd, data = plain
    poles = ["E1", "E2"], ["E2", "E9"]
    kept = mne.set_bipolar_reference(data, *poles, drop_refs=False)
    assert_reads(ab.make_aniso_forward_solution(kept.info, None, SRC, solution), kept)
    for options in (dict(), dict(ch_name=["a", "b"], drop_refs=False)):
        derived = mne.set_bipolar_reference(data, *poles, **options)
        names = ", ".join(derived.ch_names[-2:])
        with pytest.raises(ValueError, match=f"{names}.*make_bipolar_forward"):
            ab.make_aniso_forward_solution(derived.info, None, SRC, solution)
        cured = ab.make_bipolar_forward(fwd, *poles, **options)
        mne.write_forward_solution(tmp_path / "a-fwd.fif", cured, overwrite=True)
        assert_reads(mne.read_forward_solution(tmp_path / "a-fwd.fif"), derived)
    assert_reads(fwd, data)  # it was left alone


def test_a_dipole_is_fitted_to_bipolar_channels(solution, plain):
    data = plain[1].crop(0, 0)
    data.data = 1e-8 * data.data + 1e-5  # against some distant reference
    names = data.ch_names
    data = mne.set_bipolar_reference(data, names[:30], names[1:31], drop_refs=False)
    data.info["bads"] = names[:31]
    cov, trans = mne.make_ad_hoc_cov(data.info), mne.Transform("head", "mri")
    dipole, residual = ab.fit_aniso_dipole(data, cov, solution, trans)
    assert_allclose(dipole.pos[0], SRC[0]["rr"][0], atol=1e-4)
    assert_allclose(dipole.ori[0] * dipole.amplitude, [1e-8, 0, 0], atol=1e-10)
    assert abs(residual.get_data(names[31:])).max() < 1e-9


@pytest.mark.parametrize("reference", ["average", ["E3", "E4"]])
def test_a_new_reference(solution, plain, reference):
    fwd, data = plain
    data.set_eeg_reference(reference)
    with pytest.warns(RuntimeWarning, match="E0, E1.*make_referenced_forward"):
        ab.make_aniso_forward_solution(data.info, None, SRC, solution)
    assert_reads(ab.make_referenced_forward(fwd, reference), data)
    data.set_eeg_reference(projection=True)  # the other cure: no warning
    ab.make_aniso_forward_solution(data.info, None, SRC, solution)


def test_current_source_density(solution, plain):
    csd = mne.preprocessing.compute_current_source_density(plain[1], (0, 0, 0, 0.1))
    with pytest.raises(ValueError, match="hold a CSD: E0"):
        ab.make_aniso_forward_solution(csd.info, None, SRC, solution)
    for channel in csd.info["chs"]:  # relabelled as plain EEG
        channel.update(coil_type=FIFF.FIFFV_COIL_EEG, unit=FIFF.FIFF_UNIT_V)
    with pytest.raises(ValueError, match="hold a CSD: E0"):
        ab.make_aniso_forward_solution(csd.info, None, SRC, solution)


def test_what_else_a_channels_record_can_say(solution, plain):
    info = plain[1].info
    info["chs"][0]["loc"][3:] = np.eye(3).ravel()  # axes, not a reference 1 m away
    assert_reads(ab.make_aniso_forward_solution(info, None, SRC, solution), plain[1])
    info["chs"][4]["coord_frame"] = FIFF.FIFFV_COORD_MRI
    with pytest.raises(ValueError, match="not in the head frame: E4"):
        ab.make_aniso_forward_solution(info, None, SRC, solution)


@pytest.mark.parametrize("name", ["REF", "EEG000"])
def test_a_montages_reference_point(solution, plain, name):
    names = [*plain[1].ch_names[:-1], name]
    positions = dict(zip(names, 0.1 * ELECTRODES, strict=True))
    montage = mne.channels.make_dig_montage(positions, coord_frame="head")
    wanted = plain[1].set_eeg_reference(["E39"]).drop_channels("E39")
    assert_reads(ab.make_aniso_forward_solution(montage, None, SRC, solution), wanted)


@pytest.fixture(scope="module")
def small_sphere():
    return ab.make_aniso_bem_solution(sphere_model(3, radii=0.8 * RADII))


@pytest.fixture
def ctf(data, small_sphere):
    """Give a compensated recording with a projector applied, around a sphere."""
    raw = mne.io.read_raw_fif(data / "meg/ctf_comp_raw.fif").load_data()
    raw.pick(["meg", "ref_meg"])
    first = mne.EvokedArray(raw.get_data()[:, :9], raw.info)
    raw.add_proj(mne.compute_proj_evoked(first, n_mag=1)).apply_proj()
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    return raw, small_sphere


@pytest.mark.slow
def test_compensation_with_a_projector_applied(ctf):
    (raw, solution), points = ctf, ball_points(5, 0.05)
    ours, theirs = against_sarvas(raw.info, solution, points)
    assert error(ours, theirs, False).max() < 0.005
    field = np.zeros((len(raw.ch_names), 1))
    field[mne.pick_types(raw.info, meg=True, ref_meg=False, exclude=[]), 0] = theirs[
        :, 0
    ] @ (1e-7 * np.cross(points[0], [0, 0, 1]))
    evoked = mne.EvokedArray(field, raw.info)
    evoked.info["bads"] += [raw.ch_names[mne.pick_types(raw.info, ref_meg=True)[0]]]
    cov, trans = mne.make_ad_hoc_cov(evoked.info), mne.Transform("head", "mri")
    dipole = ab.fit_aniso_dipole(evoked, cov, solution, trans)[0]
    assert_allclose(dipole.pos[0], points[0], atol=3e-4)


def test_compensation_without_its_references(ctf):
    raw, solution = ctf
    info = mne.pick_info(raw.info, mne.pick_types(raw.info, meg=True, ref_meg=False))
    with pytest.warns(RuntimeWarning, match="compensated at grade 3.*missing"):
        ab.make_aniso_forward_solution(info, None, SRC, solution)
    info["chs"][2]["coil_type"] &= 0xFFFF
    with pytest.raises(ValueError, match=f"grade 3 of the others: {info.ch_names[2]}"):
        ab.make_aniso_forward_solution(info, None, SRC, solution)


def test_unused_references_need_neither_a_position_nor_a_known_coil(solution):
    kinds = [FIFF.FIFFV_COIL_KIT_GRAD] * 20 + [FIFF.FIFFV_COIL_KIT_REF_MAG] * 3
    info = helmet(kinds, n_references=3)
    info["chs"][-1]["loc"][:] = np.nan
    found = triplets(ab.make_aniso_forward_solution(info, None, SRC, solution))
    wanted = against_sarvas(info, solution, SRC[0]["rr"], ignore_ref=True)[1]
    assert error(found, wanted, False).max() < 0.02


@pytest.mark.slow
def test_magnetometers_on_the_scalp():
    solution = ab.make_aniso_bem_solution(sphere_model(4, [0.3], [0.1]))
    for height in (0.001, 0.002):
        info = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 60, 0.1 + height)
        assert error(*against_sarvas(info, solution), False).max() < 0.02


@pytest.mark.slow
def test_magnetometers_on_a_scalp_of_elements():
    rr, tets, shell = ball_mesh(4, [0.04, 0.07, 0.087, 0.092, 0.1])
    sigma = SIGMA[np.maximum(shell - 2, 0)]
    model = ab.AnisoBEMModel.from_tetrahedra(rr, tets, sigma)
    info = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 30, 0.101)
    assert error(*against_sarvas(info, model, ball_points(9, 0.06)), False).max() < 0.02


@pytest.mark.parametrize("n_layers", [1, 2])
def test_mnes_surfaces_without_a_scalp(demo_files, demo_src, n_layers):
    surfs = mne.make_bem_model("demo", 2, subjects_dir=demo_files.subjects_dir)
    model = ab.AnisoBEMModel.from_surfaces(surfs[-n_layers:])
    info = ab.datasets.make_demo_info()
    with pytest.raises(RuntimeError, match="no scalp"):
        ab.make_aniso_forward_solution(info, demo_files.trans, demo_src, model)


@pytest.mark.parametrize(
    ("encoding", "mark", "between", "end"),
    [
        ("utf-8", codecs.BOM_UTF8, " ", "\n"),
        ("utf-16", b"", "\t", "\r\n"),
        ("latin-1", b"# t\xeate\r", ", ", "\r"),
    ],
)
def test_a_trans_in_text(solution, tmp_path, encoding, mark, between, end):
    matrix = mne.transforms.rotation(0.1, 0.2, 0.3) @ mne.transforms.translation(0.002)
    text = end.join(between.join(map(str, row)) for row in matrix)
    (tmp_path / "t.txt").write_bytes(mark + text.encode(encoding))
    info = eeg_info(0.1 * ELECTRODES)
    fwd = ab.make_aniso_forward_solution(info, tmp_path / "t.txt", SRC, solution)
    assert_allclose(fwd["mri_head_t"]["trans"] @ matrix, np.eye(4), atol=1e-12)
    (tmp_path / "t.txt").write_text(text.replace(".", ","))
    with pytest.raises(ValueError, match="point, not a comma"):
        ab.make_aniso_forward_solution(info, tmp_path / "t.txt", SRC, solution)


def test_a_forward_says_how_it_was_made(tmp_path):
    model, info = sphere_model(1, skull_anisotropy=7), eeg_info(0.1 * ELECTRODES)
    fwd = ab.make_aniso_forward_solution(info, None, SRC, model, mindist=2)
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    line = mne.read_forward_solution(tmp_path / "a-fwd.fif")["info"]["command_line"]
    *words, settings = line.split(" ", 3)
    assert words == ["mne_anisbem", ab.__version__, "make_aniso_forward_solution"]
    assert json.loads(settings)["model"] == model.settings


def test_advice_on_sources_at_a_boundary():
    rr, tets, shell = ball_mesh(2, [0.05, *RADII])
    head = rr, tets, np.r_[0.14, SIGMA][shell]
    points = [[0, 0, 0.0499], [0, 0, 0.07]]
    both = ab.AnisoBEMModel.from_tetrahedra(*head, tags=shell, source_tags=[0, 1])
    with pytest.warns(
        RuntimeWarning, match="two compartments.*only one .* in source_tags"
    ):
        gain(both, 0.1 * ELECTRODES, points)
    one = ab.AnisoBEMModel.from_tetrahedra(*head, tags=shell, source_tags=[1])
    arguments = (
        eeg_info(0.1 * ELECTRODES),
        None,
        source_space([[0, 0, 0.0501], points[1]]),
    )
    with pytest.warns(RuntimeWarning, match="Raise mindist"):
        ab.make_aniso_forward_solution(*arguments, one)
    assert ab.make_aniso_forward_solution(*arguments, one, mindist=5)["nsource"] == 1


def test_calls_from_threads_leave_the_log_level_and_lose_no_warning(solution):
    electrodes = 0.1 * ELECTRODES
    electrodes[5] *= 1.2

    levels, info = [None, "error", False] * 4, eeg_info(electrodes)

    def call(verbose):
        ab.make_aniso_forward_solution(info, None, SRC, solution, verbose=verbose)

    with pytest.warns(RuntimeWarning) as caught, ThreadPoolExecutor(6) as pool:
        list(pool.map(call, levels))
    assert len(caught) >= 8
    assert logging.getLogger("mne").level == logging.WARNING


@pytest.mark.parametrize(
    ("radius", "shift", "cause"),
    [
        (0.138, 0, "lack the face"),
        (0.081, 0, "taken for scalp"),
        (0.1, 0.025, "`trans`"),
    ],
)
def test_electrodes_far_from_the_scalp_are_blamed_on_the_likely_cause(
    radius, shift, cause
):
    model = sphere_model(2, radii=[0.07, 0.075, 0.102])
    points = 0.1 * ELECTRODES + [0, 0, shift]
    points[:2] *= radius / 0.1
    with pytest.warns(RuntimeWarning, match=f"from the scalp.*E0, E1.*{cause}"):
        gain(model, points, [[0, 0, 0.03]])
