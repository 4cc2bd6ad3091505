"""Fixtures that several test files share."""

import os
import pickle
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import mne
import numpy as np
import pytest
from filelock import FileLock
from heads import source_space
from hypothesis import settings

import mne_anisbem as ab

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SLOW = "cli cohort datasets docs pictures tissues whole with_conductivity".split()
# The longest files start first, so that the workers end together.
LONGEST = """cli real_heads docs segment_head found_skull forward spheres tissues
tensors_registration cutting tensors_checks whole contacts cohort channels""".split()


def pytest_configure(config):
    """Give each of xdist's workers one thread, and the files in the order below."""
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = "1"  # n_jobs=2 still gives two
        config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """Mark the tests on real data and on whole heads as slow, and sort the files."""
    for item in items:
        if "data" in item.fixturenames or topic(item) in SLOW:
            item.add_marker(pytest.mark.slow)
    if "PYTEST_XDIST_WORKER" in os.environ:
        rank = {name: i for i, name in enumerate(LONGEST)}
        items.sort(key=lambda item: rank.get(topic(item), len(rank)))


def topic(item):
    return item.path.stem.removeprefix("test_")


@pytest.fixture(scope="session")
def data():
    """Give the folder of real data, or skip."""
    folder = os.environ.get("MNE_ANISBEM_TEST_DATA")
    if not folder:
        pytest.skip("MNE_ANISBEM_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(autouse=True, scope="session")
def quiet():
    """Show warnings only."""
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(scope="session")
def demo_files(tmp_path_factory):
    """Write the demo subject, once for all workers. No test may change its files."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    record = folder / "demo.pickle"
    with FileLock(folder / "demo.lock"):
        if not record.exists():
            demo = ab.datasets.make_demo_subject(folder / "subjects")
            record.write_bytes(pickle.dumps(demo))
    return pickle.loads(record.read_bytes())


@pytest.fixture(scope="session")
def demo_solution(demo_files):
    """Solve a coarse demo head with fibres and an anisotropic skull."""
    model = ab.make_aniso_bem_model(
        "demo",
        2,
        subjects_dir=demo_files.subjects_dir,
        tensors=ab.read_tensors(demo_files.tensors, "fsl"),
        skull_anisotropy=10,
        spacing=14,
    )
    return ab.make_aniso_bem_solution(model)


@pytest.fixture(scope="session")
def pair(demo_files):
    """Solve the isotropic demo head both ways."""
    # With little contrast, MNE is accurate even on coarse surfaces.
    head = dict(
        subject="demo",
        ico=3,
        conductivity=(0.3, 0.1, 0.4),
        subjects_dir=demo_files.subjects_dir,
    )
    theirs = mne.make_bem_solution(mne.make_bem_model(**head))
    return ab.make_aniso_bem_solution(ab.make_aniso_bem_model(**head)), theirs


@pytest.fixture(scope="session")
def demo_src(demo_files):
    """Make a coarse volume source space, well inside the demo head."""
    return mne.setup_volume_source_space(
        "demo",
        14.0,
        surface=demo_files.inner_skull,
        subjects_dir=demo_files.subjects_dir,
        mindist=12.0,
    )


@pytest.fixture(scope="session")
def demo_grid(demo_files):
    """Make a coarser one, without the interpolator that takes MNE seconds."""
    return mne.setup_volume_source_space(
        "demo",
        20.0,
        surface=demo_files.inner_skull,
        subjects_dir=demo_files.subjects_dir,
        mindist=12.0,
        add_interpolator=False,
    )


@pytest.fixture(scope="session")
def sample(data):
    """Give the arguments of a forward solution for sample, and the reference gains."""
    known = dict(np.load(data / "references/sample_leadfields.npz"))
    return SimpleNamespace(
        info=mne.io.read_info(data / "eeg/sample-ave.fif.gz"),
        trans=mne.read_trans(data / "eeg/sample-trans.fif"),
        src=source_space(known["source_rr_mri"]),
        subjects_dir=data / "subjects",
        tensors=ab.read_tensors(data / "dti/sample_tensor.nii.gz", "fsl"),
        known=known,
    )


@pytest.fixture(scope="session")
def sample_model(sample):
    """Make sample's head, with its DTI and an anisotropic skull."""
    return ab.make_aniso_bem_model(
        "sample",
        subjects_dir=sample.subjects_dir,
        tensors=sample.tensors,
        skull_anisotropy=10,
    )


@pytest.fixture(scope="session")
def sample_solution(sample_model):
    """Solve that head."""
    return ab.make_aniso_bem_solution(sample_model)
