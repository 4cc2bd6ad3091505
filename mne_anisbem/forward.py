"""Forward solutions."""

import mne
import numpy as np

from ._compute.threads import pieces, use_threads
from ._gain.job import Job
from ._gain.leadfield import select_sources, to_mri
from ._mne.results import fill_forward
from ._mne.sources import Sources
from ._support.checks import PathLike, check_number
from ._support.messages import logger, place, progress, warn
from .model import AnisoBEMModel
from .solution import AnisoBEMSolution

_CHUNK = 1 << 19  # source positions times channels evaluated together


@mne.verbose
def make_aniso_forward_solution(
    info: mne.Info | mne.channels.DigMontage | PathLike,
    trans: mne.Transform | PathLike | None,
    src: mne.SourceSpaces | PathLike,
    bem: AnisoBEMModel | AnisoBEMSolution | PathLike,
    meg: bool = True,
    eeg: bool = True,
    *,
    mindist: float = 0.0,
    ignore_ref: bool = False,
    n_jobs: int | None = None,
    on_inside: str = "raise",
    source_radius: float = 3.0,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Compute the forward solution of an anisotropic head.

    This is the counterpart of :func:`mne.make_forward_solution`. Apart from the
    gain, the result is the one that MNE gives.

    Parameters
    ----------
    info : mne.Info | mne.channels.DigMontage | path-like
        The channels, a file that holds them, or a montage of EEG electrodes.
    trans : mne.transforms.Transform | path-like | None
        The transform between the head and MRI frames, in any form that MNE takes.
        None is the identity.
    src : mne.SourceSpaces | path-like
        Surface, volume, discrete or mixed source spaces.
    bem : AnisoBEMModel | AnisoBEMSolution | path-like
        The head. A model is solved on the spot; a solution serves several calls.
    meg : bool
        Whether to compute the MEG rows.
    eeg : bool
        Whether to compute the EEG rows.
    mindist : float
        Sources nearer than this, in mm, to a vertex of the inner skull are left
        out, as are those outside it. For a model that is not made of three layers,
        read the surface around the tissues that hold sources.
    ignore_ref : bool
        Whether to leave reference MEG sensors out of the compensation.
    n_jobs : int | None
        The number of threads. None uses every core.
    on_inside : 'raise' | 'warn' | 'ignore'
        What to do if MEG sensors lie inside the head.
    source_radius : float
        In tissue that is cut into cells, a source is a uniform ball of this radius
        in mm, shrunk to stay within its tissue. Where conductivity is uniform and
        isotropic that equals a point dipole. 0 gives the gradient at the point,
        which converges slowly in a tensor field.
    %(verbose)s

    Returns
    -------
    fwd : mne.Forward
        Free orientations in the head frame. The gain is in V/(A m) for EEG, and in
        T or T/m per A m for MEG. An EEG channel without a reference position is
        measured against the mean potential of the scalp.

    See Also
    --------
    make_aniso_bem_model
    make_aniso_bem_solution
    """
    check_number("mindist", mindist, zero=True)
    with use_threads(n_jobs):
        job = Job(bem, info, trans, source_radius, on_inside, meg, eeg, ignore_ref)
        return forward_of(job, src, mindist)


def forward_of(
    job: Job, src: mne.SourceSpaces | PathLike, mindist: float
) -> mne.Forward:
    """Compute the forward solution of a checked job."""
    sources = Sources(src)
    places = job.placer.place(_kept_positions(job, sources, mindist))
    n_rows, n, close = len(job.channels.names), len(places.points), places.too_close
    if close.any():
        warn(
            f"{close.sum()} of {n} sources are too close to the inner skull, or to "
            "another boundary between tissues, for the mesh to resolve; one is at "
            f"{place(places.points[close][0])} in the MRI frame. Their gain is less "
            "accurate, and the very nearest are evaluated a little further in. Raise "
            "mindist, or use finer surfaces."
        )
    leadfield, gain = job.leadfield(n), np.empty((n_rows, n, 3))
    logger.info(f"Computing the gain at {n} sources")
    with progress("Sources") as advance:
        for part in pieces(n, max(_CHUNK // n_rows, 1024)):
            gain[:, part] = leadfield(places.take(part)).transpose(2, 0, 1)
            advance((part.stop - part.start) / n)
    del leadfield  # before the gain is copied
    return fill_forward(job.channels, sources, mindist, gain.reshape(n_rows, -1))


def _kept_positions(job: Job, sources: Sources, mindist: float) -> np.ndarray:
    """Check and trim the sources, and return the rest in the MRI frame."""
    model, given = job.model, sources.positions
    if not np.isfinite(given).all():
        raise ValueError("Some source positions are not finite. Remove them.")
    size = np.ptp(model._record.source_surface.rr, axis=0).max()
    if np.ptp(given, axis=0).any() and np.abs(given).max() < size / 500:
        warn(
            f"All sources are within {1e3 * np.abs(given).max():.2g} mm of the origin. "
            "The likely cause is units: positions must be in metres."
        )
    if sources.subject and model.subject and sources.subject != model.subject:
        warn(
            f"The sources are for subject {sources.subject!r}, but the head model is "
            f"for {model.subject!r}."
        )
    sources.to_head(job.channels.skeleton["mri_head_t"])
    points = to_mri(job.channels, sources.positions)
    kept = select_sources(model, points, mindist)
    logger.info(
        f"Keeping {kept.sum()} of {len(kept)} sources: inside the "
        f"{model._record.source_surface.name} and at least {mindist:g} mm from its "
        "vertices"
    )
    if not kept.any():
        raise RuntimeError(
            f"No sources are left inside the {model._record.source_surface.name} with "
            f"mindist={mindist:g} mm. Check trans, and the units of the sources and "
            "the model, which must be metres."
        )
    sources.keep(kept)
    return points[kept]
