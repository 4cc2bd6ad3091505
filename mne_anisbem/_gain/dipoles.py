"""A dipole for each time point, fitted to whitened data."""

from typing import Any

import numpy as np

from .._compute.threads import pieces
from .._support.messages import progress, warn
from . import fitting
from .job import Job

_TIMES = 128  # time points fitted together


class DipoleFit:
    """A dipole for each time: positions in the MRI frame, moments in the head's."""

    def __init__(
        self,
        job: Job,
        allowed: fitting.Allowed,
        whitener: np.ndarray,
        names: list[str],
        data: np.ndarray,
    ) -> None:
        self.leadfield, self.allowed = job.leadfield(8 * _TIMES), allowed
        self.rows = [job.channels.names.index(name) for name in names]
        self.whitener, self.data = whitener, data.T @ whitener.T
        n_times = len(self.data)
        self.pos, self.moment = np.zeros((2, n_times, 3))
        self.fields, self.gof = np.zeros(data.shape), np.zeros(n_times)
        self.statistics: dict[str, Any] = {}
        self.power = (self.data**2).sum(1)
        if not self.power.all():
            warn(f"The field is zero at {np.sum(self.power == 0)} time points.")

    def _gain(self, points: np.ndarray) -> np.ndarray:
        return self.leadfield(self.leadfield.placer.place(points))[:, :, self.rows]

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return np.tensordot(self._gain(points), self.whitener.T, 1)

    def _whitened_mri(self, points: np.ndarray) -> np.ndarray:
        return self.leadfield.rotation.T @ self._whitened(points)

    def _record(
        self, times: np.ndarray, points: np.ndarray, moment: np.ndarray
    ) -> None:
        self.pos[times], self.moment[times] = points, moment
        self.fields[:, times] = fields = (moment[:, None] @ self._gain(points))[:, 0].T
        left = ((self.data[times] - fields.T @ self.whitener.T) ** 2).sum(1)
        self.gof[times] = 100 * (1 - left / self.power[times])

    def hold(self, point: np.ndarray, ori: np.ndarray | None) -> None:
        """Fit the moments at one point."""
        times, gain = np.flatnonzero(self.power), self._whitened(point)
        if ori is None:
            moment = fitting.best_moments(gain, self.data[times]).moment
        else:
            field = ori @ gain[0]
            moment = np.outer(self.data[times] @ field / (field @ field), ori)
        self.pos[:] = point
        self._record(times, point, moment)

    def search(self, guesses: np.ndarray, tol: float, rank: int) -> None:
        """Fit positions and moments, with their statistics."""
        scan, n = fitting.Scan(self._whitened, guesses), len(self.data)
        self.pos[:], nfree = self.allowed.centre(), np.full(n, rank)
        conf: dict[str, np.ndarray] = {}
        fitted = np.flatnonzero(self.power)
        with progress("Dipoles") as advance:
            for times in (fitted[part] for part in pieces(len(fitted), _TIMES)):
                data = self.data[times]
                pos = fitting.descend(
                    self._whitened, self.allowed, scan.best(data), data, tol
                )
                best = fitting.best_moments(self._whitened(pos), data)
                self._record(times, pos, best.moment)
                nfree[times] -= best.n_directions
                moment = best.moment @ self.leadfield.rotation
                limits = fitting.confidence(
                    self._whitened_mri, self.allowed, pos, moment
                )
                for name, values in limits.items():
                    conf.setdefault(name, np.zeros(n))[times] = values
                advance(len(times) / len(fitted))
        khi2 = (1 - self.gof / 100) * self.power
        self.statistics = dict(conf=conf, khi2=khi2, nfree=nfree)
