"""Many subjects, under joblib's processes and on a Dask cluster."""

import os
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import joblib
import mne
import pytest
from heads import (
    ELECTRODES,
    ball_points,
    eeg_info,
    error,
    source_space,
    sphere_model,
    triplets,
)

import mne_anisbem as ab
from mne_anisbem import cohort
from mne_anisbem._base import threads
from mne_anisbem._base.messages import warn

POINTS = ball_points(5, 0.05)


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    """Let the workers import this file, and the helpers of the tests."""
    for folder in Path(__file__).parents[:2]:
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def compute(subject):
    """Take a subject's name for its skull's conductivity."""
    electrodes = (0.13 if subject == "0.03" else 0.1) * ELECTRODES
    model = sphere_model(2, [0.3, float(subject), 0.3], verbose=False)
    return ab.make_aniso_forward_solution(
        eeg_info(electrodes), None, source_space(POINTS), model, verbose="error"
    )


def check_cohort(folder, **options):
    subjects = ["0.01", "-1", "0.02", "0.03"]
    with pytest.warns(RuntimeWarning, match="1 of 4 subjects failed: -1.*conductivity"):
        results = ab.run_cohort(compute, subjects, folder, **options)
    assert [r.status for r in results.values()] == ["done", "failed", "done", "done"]
    assert "Traceback" in results["-1"].error and "15 mm" in results["0.03"].warnings[0]
    assert sorted(os.listdir(folder)) == [f"0.0{k}-fwd.fif" for k in (1, 2, 3)]
    stored = mne.read_forward_solution(results["0.02"].fname)
    assert error(triplets(stored), triplets(compute("0.02"))).max() < 1e-5
    results["0.01"].fname.unlink()
    again = ab.run_cohort(compute, ["0.01", "0.02"], folder, **options)
    assert [r.status for r in again.values()] == ["done", "skipped"]


def test_processes(tmp_path):
    check_cohort(tmp_path / "out", n_jobs=2)


def test_the_multiprocessing_backend(tmp_path):
    with joblib.parallel_config(backend="multiprocessing"):
        check_cohort(tmp_path, n_jobs=2)


def report_threads(fwd, subject):
    warn(str(threads.count_threads(None)))
    return fwd


@pytest.mark.filterwarnings("ignore:[0-9]+$:RuntimeWarning")
def test_loky_does_not_divide_the_cores_twice(tmp_path, monkeypatch):
    """Pretend that there are 32 cores, of which loky gives each worker 16."""
    task = partial(report_threads, compute("0.01"))
    monkeypatch.setattr("mne_anisbem.cohort.count_cores", lambda: 32)
    monkeypatch.setattr(threads, "count_cores", lambda: 32)
    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 32)
    for name in "OMP_NUM_THREADS", "NUMBA_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    results = ab.run_cohort(task, list("abc"), tmp_path, n_jobs=2)
    assert [r.warnings for r in results.values()] == [("32",), ("16",), ("16",)]


def test_dask_workers_share_only_their_own_machine(monkeypatch):
    pytest.importorskip("distributed")
    slots = {"tcp://a:1": 2, "tcp://a:2": 2, "tcp://b:1": 1, "tcp://c:1": 8}
    backend = SimpleNamespace(client=SimpleNamespace(nthreads=lambda: slots))
    budget = cohort._core_budget(joblib, backend, 6)
    worker = SimpleNamespace()
    monkeypatch.setattr("distributed.get_worker", lambda: worker)
    monkeypatch.setattr(cohort, "count_cores", lambda: 24)
    monkeypatch.setattr(threads, "count_cores", lambda: 24)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    for worker.address, wanted in zip(slots, [6, 6, 24, 4], strict=True):
        assert budget.threads() == wanted


def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = dict(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"),
    )
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        check_cohort(tmp_path, n_jobs=-1)


def test_a_worker_that_dies_loses_one_subject(tmp_path):
    fwd = compute("0.01")

    def task(subject):  # a closure, so that no worker needs to import this file
        return os._exit(1) if subject == "killed" else fwd

    with pytest.warns(RuntimeWarning, match="1 of 4 subjects failed: killed"):
        results = ab.run_cohort(task, ["a", "b", "killed", "c"], tmp_path, n_jobs=2)
    assert [r.status for r in results.values()] == ["done", "done", "failed", "done"]


def test_workers_share_the_cores_after_a_first_subject_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 6)
    monkeypatch.setattr("mne_anisbem._base.cgroups.cpu_quotas", lambda: ())
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    fwd, sizes = compute("0.01"), {}

    def note_threads(subject):
        with threads.use_threads(None):  # as the package's functions do
            sizes[subject] = threads._pool.get().size
        return fwd

    with joblib.parallel_config(backend="threading"):
        ab.run_cohort(note_threads, list("abcd"), tmp_path, n_jobs=3)
    assert sizes == dict(a=6, b=2, c=2, d=2)


def test_names_cannot_leave_the_folder(tmp_path):
    with pytest.raises(ValueError, match="without slashes"):
        ab.run_cohort(compute, ["../a"], tmp_path)
