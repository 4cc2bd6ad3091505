"""A dipole for each time point, fitted to whitened data."""

from typing import Any

import numpy as np

from ..._base.messages import progress, warn
from ..cortical_sources import are_barred, into_cortex
from ..job import Job
from ..voxel_leadfield import InTissues
from .confidence import dipole_axes, linear_limits, widened
from .search import Allowed, Found, Moments, best_moments
from .smooth_search import SmoothSearch
from .voxel_search import VoxelSearch, open_voxels

# As in MNE, a third direction weaker than this is left out of a fit. Beside a contact,
# or between tissues, such a direction is weak but not silent.
_WEAK, _SILENT = 0.2, 1e-4
# MEG sees it only through the tissues, so there it must leave no more than this share
# of what is left without it.
_NEEDED = 0.5
_AT_ONCE = 12_800  # positions whose gain a search holds, roughly


class DipoleFit:
    """A dipole for each time: positions in the MRI frame, moments in the head's."""

    def __init__(
        self,
        job: Job,
        allowed: Allowed,
        mixing: np.ndarray,
        whitener: np.ndarray,
        data: np.ndarray,
    ) -> None:
        """Take the matrix from the job's rows to the data's, and their whitener."""
        self.job, self.allowed, self.mixing = job, allowed, mixing
        self.weak = _SILENT if len(job.poles) or job.head.voxels else _WEAK
        self.needed = _NEEDED if job.channels.n_meg and not len(job.poles) else np.inf
        self.whitener, self.data = whitener, data.T @ whitener.T
        self.to_whitened = (whitener @ mixing).T
        n_times = len(self.data)
        self.pos, self.moment = np.zeros((2, n_times, 3))
        self.fields, self.gof = np.zeros(data.shape), np.zeros(n_times)
        self.statistics: dict[str, Any] = {}
        self.power = (self.data**2).sum(1)
        if not self.power.all():
            warn(f"The field is zero at {np.sum(self.power == 0)} time points.")

    def _gain(self, points: np.ndarray) -> np.ndarray:
        """Return the gain (n, 3, n_channels) of the data's channels."""
        return self.leadfield(self.job.placer.place(points)) @ self.mixing.T

    def typical_gain(self) -> np.ndarray:
        """Return that gain at some of the fitted dipoles."""
        pos = self.pos[self.power > 0]
        return self._gain(pos[:: 1 + len(pos) // 32]) if len(pos) else pos

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        gain = self.leadfield(self.job.placer.place(points))
        return np.tensordot(gain, self.to_whitened, 1)

    def _smooth(self, points: np.ndarray) -> np.ndarray:
        """Return a whitened gain that can be differentiated, along the MRI's axes."""
        gain = self.leadfield.smooth(self.job.placer.place(points))
        return self.leadfield.rotation.T @ np.tensordot(gain, self.to_whitened, 1)

    def _moments(self, gain: np.ndarray, times: np.ndarray) -> Moments:
        """Fit moments, with a weak direction only where the data call for it."""
        every, strong = (
            best_moments(gain, self.data[times], weak) for weak in (self.weak, _WEAK)
        )
        left, without = ((fit.residual**2).sum(1) for fit in (every, strong))
        used = left / self.needed <= without
        return Moments(
            *(np.where(used, a.T, b.T).T for a, b in zip(every, strong, strict=True))
        )

    def _limits(
        self, times: np.ndarray, found: Found, n_free: np.ndarray, resolution: float
    ) -> dict[str, np.ndarray]:
        """Return the confidence limits, from the dipoles that the smooth gain fits."""
        pos = found.pos
        smooth = self._moments(self._smooth(pos), times).moment
        limits = linear_limits(self._smooth, self.allowed, pos, smooth)
        amplitude = np.linalg.norm(self.moment[times], axis=1)
        for name in ("qlong", "qtrans"):
            limits[name] = limits[name] * amplitude / np.linalg.norm(smooth, axis=1)
        axes = dipole_axes(self.allowed, pos, smooth)
        return widened(limits, axes, found, n_free, resolution)

    def _record(
        self, times: np.ndarray, points: np.ndarray, moment: np.ndarray
    ) -> None:
        self.pos[times], self.moment[times] = points, moment
        self.fields[:, times] = fields = (moment[:, None] @ self._gain(points))[:, 0].T
        left = ((self.data[times] - fields.T @ self.whitener.T) ** 2).sum(1)
        self.gof[times] = 100 * (1 - left / self.power[times])

    def hold(self, point: np.ndarray, ori: np.ndarray | None) -> None:
        """Fit the moments at one point, given as (1, 3)."""
        at, voxels = self.job.placer.place(point).points, self.job.head.voxels
        if voxels and are_barred(voxels, at := into_cortex(voxels, at, [])).any():
            raise ValueError(
                f"The fixed position lies in {voxels.names[voxels.tissue_at(at)[0]]}, "
                "which holds no sources. Move it, or let that tissue hold sources."
            )
        self.job.report(at)
        self.leadfield = self.job.leadfield(_AT_ONCE, hold=True)
        times, gain = np.flatnonzero(self.power), self._whitened(at)
        if ori is None:
            moment = self._moments(gain, times).moment
        else:
            field = ori @ gain[0]
            moment = np.outer(self.data[times] @ field / (field @ field), ori)
        self._record(times, at, moment)
        self.pos[:] = point

    def _search(self, tol: float) -> VoxelSearch | SmoothSearch:
        """See that there is room for dipoles, solve the head, and choose the search."""
        job, allowed = self.job, self.allowed
        if voxels := job.head.voxels:
            mask = open_voxels(voxels, allowed)
            self.leadfield = leadfield = job.leadfield(_AT_ONCE, hold=True)
            assert isinstance(leadfield, InTissues)
            quick = leadfield.at_voxels(self.to_whitened)
            return VoxelSearch(voxels, mask, self._whitened, quick, self.weak)
        if not len(guesses := allowed.guesses(job.poles)):
            raise ValueError(
                f"No point is min_dist from the {allowed.surface.name}. min_dist is in "
                "mm."
            )
        self.leadfield = job.leadfield(_AT_ONCE, hold=True)
        return SmoothSearch(allowed, guesses, self._whitened, self.weak, tol)

    def search(self, tol: float, rank: int) -> None:
        """Fit positions and moments, with their statistics."""
        search, n = self._search(tol), len(self.data)
        self.pos[:], nfree = self.allowed.centre(), np.full(n, rank)
        conf: dict[str, np.ndarray] = {}
        fitted = np.flatnonzero(self.power)
        with progress("Dipoles") as advance:
            for part, found in search(self.data[fitted]):
                times, gain = fitted[part], self._whitened(found.pos)
                best = self._moments(gain, times)
                self._record(times, found.pos, best.moment)
                nfree[times] -= best.n_directions
                limits = self._limits(times, found, nfree[times], search.resolution)
                for name, values in limits.items():
                    conf.setdefault(name, np.zeros(n))[times] = values
                advance(len(times) / len(fitted))
        self.job.report(self.pos[fitted])
        khi2 = (1 - self.gof / 100) * self.power
        self.statistics = dict(conf=conf, khi2=khi2, nfree=nfree)
