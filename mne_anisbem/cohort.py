"""Forward solutions for many subjects, through joblib."""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import mne

from ._compute.threads import count_threads, use_threads
from ._support.checks import PathLike, import_extra
from ._support.messages import collect_warnings, logger, some, warn
from ._support.writing import atomic_write, check_destination


class CohortResult(NamedTuple):
    """What became of one subject in :func:`run_cohort`.

    Attributes
    ----------
    status : str
        ``"done"``, ``"skipped"`` (the file was there) or ``"failed"``.
    fname : pathlib.Path
        The file of the forward solution. It is not written if the subject failed.
    warnings : tuple of str
        What this package warned of, repairs among them.
    error : str | None
        The traceback of a failure.
    """

    status: str
    fname: Path
    warnings: tuple[str, ...] = ()
    error: str | None = None


@mne.verbose
def run_cohort(
    compute: Callable[[str], mne.Forward],
    subjects: Iterable[str],
    out_dir: PathLike,
    *,
    n_jobs: int | None = None,
    overwrite: bool = False,
    verbose: bool | str | int | None = None,
) -> dict[str, CohortResult]:
    """Compute and write ``<subject>-fwd.fif`` for each of many subjects.

    Subjects go to the workers of joblib's current backend, and the cores are shared
    out among them. A subject that fails does not stop the others. This needs the
    ``cohort`` extra, or ``dask`` for a cluster.

    Parameters
    ----------
    compute : callable
        Takes a subject's name and returns its :class:`mne.Forward`. It should leave
        ``n_jobs`` at None.
    subjects : list of str
        The subjects.
    out_dir : path-like
        The folder for the results, which every worker must reach. It is created if
        need be.
    n_jobs : int | None
        How many subjects to work on at once, as joblib understands it. None is one,
        unless :class:`joblib.parallel_config` says otherwise.
    overwrite : bool
        Whether to compute again the subjects whose file exists.
    %(verbose)s

    Returns
    -------
    results : dict of str to CohortResult
        The outcome for each subject. If any failed, there is a warning too.
    """
    joblib = import_extra("joblib", "cohort", "run_cohort")
    if not callable(compute):
        raise TypeError("compute must be a function from a subject to its Forward.")
    files = _destinations(subjects, Path(out_dir).expanduser().resolve())
    results = {
        subject: CohortResult("skipped", fname)
        for subject, fname in files.items()
        if fname.exists() and not overwrite
    }
    n_workers = joblib.effective_n_jobs(n_jobs)

    def attempt(batch: list[str]) -> None:
        sharing = min(n_workers, len(batch))
        tasks = (
            joblib.delayed(_one)(compute, s, files[s], overwrite, sharing)
            for s in batch
        )
        try:
            outcomes = joblib.Parallel(
                n_jobs, batch_size=1, return_as="generator_unordered"
            )
            for subject, result in outcomes(tasks):
                results[subject] = result
                logger.info(
                    f"{subject}: {result.status} ({len(results)} of {len(files)})"
                )
        except Exception:  # a worker died, and took the batch with it
            if len(batch) == 1:
                results[batch[0]] = CohortResult(
                    "failed", files[batch[0]], (), traceback.format_exc()
                )

    def pending() -> list[str]:
        return [subject for subject in files if subject not in results]

    # One subject first, so that one process alone fills the cache of compiled code.
    while pending() and not any(r.status == "done" for r in results.values()):
        attempt(pending()[:1])
    attempt(pending())
    for subject in pending():  # one by one, to tell which of them kills its worker
        attempt([subject])
    if failed := [subject for subject in files if results[subject].status == "failed"]:
        reason = str(results[failed[0]].error).strip().splitlines()[-1]
        warn(
            f"{len(failed)} of {len(files)} subjects failed: {some(failed)}. The "
            f"first: {reason}"
        )
    return {subject: results[subject] for subject in files}


def _destinations(subjects: Any, folder: Path) -> dict[str, Path]:
    if isinstance(subjects, str):
        raise TypeError("subjects must be a list of names, not one name.")
    files = {}
    for subject in subjects:
        if not isinstance(subject, str) or not subject or set(subject) & set("/\\\0"):
            raise ValueError(
                f"A subject must be a name without slashes, got {subject!r}."
            )
        files[subject] = folder / f"{subject}-fwd.fif"
    folder.mkdir(parents=True, exist_ok=True)
    for fname in files.values():
        check_destination(fname, overwrite=True)
    return files


def _one(
    compute: Callable[[str], mne.Forward],
    subject: str,
    fname: Path,
    overwrite: bool,
    sharing: int,
) -> tuple[str, CohortResult]:
    """Work on a subject in a worker, with its share of the cores."""
    threads = max(min(count_threads(None), count_threads(-1) // sharing), 1)
    with collect_warnings() as warnings:
        try:
            if overwrite or not fname.exists():  # a batch that died may have left it
                with use_threads(threads):
                    fwd = compute(subject)
                with atomic_write(fname, overwrite) as scratch:
                    mne.write_forward_solution(scratch, fwd, verbose=False)
        except Exception:
            return subject, CohortResult(
                "failed", fname, tuple(warnings), traceback.format_exc()
            )
    return subject, CohortResult("done", fname, tuple(warnings))
