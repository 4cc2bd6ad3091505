"""A subject whose surfaces are only in MNE's BEM files."""

import shutil

import mne
import pytest
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._formats.mne_dicts.subject_surfaces import read_surfaces


@pytest.fixture(scope="module")
def models(demo_files):
    """Give MNE's three layers by grade."""
    return {
        ico: mne.make_bem_model("demo", ico, subjects_dir=demo_files.subjects_dir)
        for ico in (1, 2)
    }


@pytest.fixture
def bem(tmp_path):
    (tmp_path / "demo/bem").mkdir(parents=True)
    return tmp_path / "demo/bem"


@pytest.mark.parametrize("name", ["demo-320-bem.fif", "bem.fif.gz", "demo-bem-sol.fif"])
def test_a_bem_file_gives_the_same_head(models, demo_files, bem, name):
    if "sol" in name:
        mne.write_bem_solution(bem / name, mne.make_bem_solution(models[2]))
    else:
        mne.write_bem_surfaces(bem / name, models[2])
    found, wanted = (
        ab.make_aniso_bem_model("demo", 2, (0.2, 0.01, 0.4), folder)
        for folder in (bem.parents[1], demo_files.subjects_dir)
    )
    assert found.settings["conductivity"] == [0.2, 0.01, 0.4]
    assert_allclose(
        found._head.source_bounds.rr, wanted._head.source_bounds.rr, atol=1e-7
    )
    assert found.describe() == pytest.approx(wanted.describe(), rel=0.05)


def test_the_choice_among_several(models, demo_files, bem):
    def sizes(n_layers):
        return [len(surface.tris) for surface in read_surfaces(bem.parent, n_layers)]

    mne.write_bem_surfaces(bem / "meg-bem.fif", models[2][-1:])
    with pytest.raises(FileNotFoundError, match="meg-bem.fif has no outer skull"):
        sizes(3)
    mne.write_bem_surfaces(bem / "coarse-bem.fif", models[1])
    (bem / "lost-bem.fif").symlink_to("nowhere")
    assert (sizes(1), sizes(3)) == ([320], [80] * 3)
    mne.write_bem_surfaces(bem / "fine-bem.fif", models[2])
    assert sizes(3) == [320] * 3
    shutil.copy(demo_files.inner_skull, bem)
    assert sizes(1)[0] > 320
    with pytest.warns(RuntimeWarning, match="is missing, so all .* from fine-bem.fif"):
        assert sizes(3) == [320] * 3
    (bem / "inner_skull.surf").unlink()
    other = [{**surf, "rr": 1.01 * surf["rr"]} for surf in models[2]]
    mne.write_bem_surfaces(bem / "flash-bem.fif", other)
    with pytest.warns(RuntimeWarning, match="fine-bem.fif, but those of flash-bem.fif"):
        sizes(3)
