"""A dipole for each time point, fitted to whitened data."""

from typing import Any

import numpy as np

from ..._base.messages import progress, warn
from ..._core.mesh.measures import unit
from ..cortical_sources import are_barred, into_cortex
from ..job import Job
from .search import Allowed, Found, Gain, Moments, SmoothSearch, best_moments
from .voxel_search import VoxelSearch, open_voxels

# As in MNE, a third direction weaker than this is left out of a fit. Beside a contact,
# or between tissues, such a direction is weak but not silent.
_WEAK, _SILENT = 0.2, 1e-4
# MEG sees it only through the tissues, so there it must leave no more than this
# fraction of what is left without it.
_NEEDED = 0.5
_AT_ONCE = 12_800  # positions whose gain a search holds, roughly
POSITION = "long", "trans", "depth"
_SIGMAS = 1.96  # for 95 %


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
        self.job, self.allowed = job, allowed
        self.weak = _SILENT if len(job.poles) or job.head.voxels else _WEAK
        self.needed = _NEEDED if job.channels.n_meg and not len(job.poles) else np.inf
        self.whitener, self.data = whitener, data.T @ whitener.T
        self.to_data = job.to_rows @ mixing.T  # from the columns of the field
        self.to_whitened = self.to_data @ whitener.T
        n_times = len(self.data)
        self.pos, self.moment = np.zeros((2, n_times, 3))
        self.axes = np.zeros((n_times, 3, 3))  # of the confidence limits
        self.fields, self.gof = np.zeros(data.shape), np.zeros(n_times)
        self.statistics: dict[str, Any] = {}
        self.power = (self.data**2).sum(1)
        if not self.power.all():
            warn(f"The field is zero at {np.sum(self.power == 0)} time points.")

    def _gradient(self, points: np.ndarray, smooth: bool = False) -> np.ndarray:
        places = self.job.layout.placer.place(points)
        return self.field.gradient(places, self.job.source_radius / 1e3, smooth)

    def _gain(self, points: np.ndarray) -> np.ndarray:
        """Return the gain (n, 3, n_channels) of the data's channels."""
        return self.job.rotation @ self._gradient(points) @ self.to_data

    def typical_gain(self) -> np.ndarray:
        """Return that gain at some of the fitted dipoles."""
        pos = self.pos[self.power > 0]
        return self._gain(pos[:: 1 + len(pos) // 32]) if len(pos) else pos

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        gain = self.job.rotation @ self._gradient(points)
        return np.tensordot(gain, self.to_whitened, 1)

    def _smooth(self, points: np.ndarray) -> np.ndarray:
        """Return a whitened gain that can be differentiated, along the MRI's axes."""
        return np.tensordot(self._gradient(points, smooth=True), self.to_whitened, 1)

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
        self.axes[times] = axes = dipole_axes(self.allowed, pos, smooth)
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
        if (margin := self.allowed.margin(point)[0]) <= 0:
            raise ValueError(
                f"The fixed position is {-1e3 * margin:.1f} mm outside the "
                f"{self.allowed.surface.name}, less min_dist. Give pos in metres in "
                "the head frame, or lower min_dist."
            )
        at = self.job.layout.placer.place(point).points
        voxels = self.job.head.voxels
        if voxels and are_barred(voxels, at := into_cortex(voxels, at, [])).any():
            raise ValueError(
                f"The fixed position lies in {voxels.names[voxels.tissue_at(at)[0]]}, "
                "which holds no sources. Move it, or let that tissue hold sources."
            )
        self.job.report(at)
        self.field = self.job.solve(_AT_ONCE, hold=True)
        times, gain = np.flatnonzero(self.power), self._whitened(at)
        if ori is None:
            moment = self._moments(gain, times).moment
        else:
            field = ori @ gain[0]
            moment = np.outer(self.data[times] @ field / (field @ field), ori)
        self._record(times, at, moment)
        self.pos[:] = point

    def _search(self, tol: float) -> VoxelSearch | SmoothSearch:
        """See that some dipole is allowed, solve the head, and choose the search."""
        job, allowed = self.job, self.allowed
        if voxels := job.head.voxels:
            mask = open_voxels(voxels, allowed)
            self.field = job.solve(_AT_ONCE, hold=True)
            matrix = self.to_whitened.astype(np.float32)

            def quick(indices: np.ndarray) -> np.ndarray:
                return np.tensordot(self.field.gradient_on_voxels(indices), matrix, 1)

            return VoxelSearch(voxels, mask, self._whitened, quick, self.weak)
        if not len(guesses := allowed.guesses(job.poles)):
            raise ValueError(
                f"No point is min_dist from the {allowed.surface.name}. min_dist is in "
                "mm."
            )
        self.field = job.solve(_AT_ONCE, hold=True)
        return SmoothSearch(allowed, guesses, self._whitened, self.weak, tol)

    def search(self, tol: float, rank: int) -> None:
        """Fit positions and moments, with their statistics."""
        search = self._search(tol)
        n = len(self.data)
        self.pos[:] = self.allowed.centre()
        nfree = np.full(n, rank)
        conf: dict[str, np.ndarray] = {}
        fitted = np.flatnonzero(self.power)
        with progress("Dipoles") as advance:
            for chunk, found in search(self.data[fitted]):
                times, gain = fitted[chunk], self._whitened(found.pos)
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


def dipole_axes(allowed: Allowed, pos: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """Return the axes along each dipole, across it, and outwards from the centre."""
    along, outwards = unit(moment), pos - allowed.centre()
    outwards = unit(outwards - along * (along * outwards).sum(1, keepdims=True))
    return np.stack([along, np.cross(outwards, along), outwards], 1)


def linear_limits(
    gain: Gain, allowed: Allowed, pos: np.ndarray, moment: np.ndarray
) -> dict[str, np.ndarray]:
    """Return MNE's 95 % limits, from the model linearised about each dipole."""
    axes, delta = dipole_axes(allowed, pos, moment), 1e-3 * allowed.size
    ahead, behind = (
        gain((pos[:, None] + s * axes).reshape(-1, 3)).reshape(len(pos), 3, 3, -1)
        for s in (delta, -delta)
    )
    by_position = np.einsum("nk,nakc->nac", moment, ahead - behind) / (2 * delta)
    jacobian = np.concatenate([by_position, axes @ gain(pos)], axis=1)
    sizes = np.linalg.norm(jacobian.reshape(len(pos), 2, -1), axis=2).repeat(3, 1)
    jacobian /= sizes[:, :, None]
    covariance = np.linalg.pinv(
        jacobian @ jacobian.swapaxes(1, 2), 1e-14, hermitian=True
    )
    covariance /= sizes[:, :, None] * sizes[:, None]
    limits = _SIGMAS * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    chi_squared = 7.81  # three degrees of freedom
    volume = np.sqrt(chi_squared**3 * np.abs(np.linalg.det(covariance[:, :3, :3])))
    names = *POSITION, "qlong", "qtrans"
    return dict(zip(names, limits[:5], strict=True), vol=4 * np.pi / 3 * volume)


def widened(
    limits: dict[str, np.ndarray],
    axes: np.ndarray,
    found: Found,
    n_free: np.ndarray,
    resolution: float,
) -> dict[str, np.ndarray]:
    """Widen the limits to the search's resolution, and to places that fit as well.

    A place fits as well if noise could make up the difference, or the misfit that
    comes of being up to ``resolution`` metres from the source.
    """
    linear = np.maximum([limits[name] for name in POSITION], 1e-12).T
    off_grid = (_SIGMAS * resolution / linear.min(1)) ** 2
    slack = _SIGMAS**2 + np.clip(found.cost - n_free, 0, off_grid)
    rivals = found.costs <= (found.cost + slack)[:, None]
    offsets = (found.points - found.pos[:, None]) @ axes.swapaxes(1, 2)
    reach = (abs(offsets) * rivals[:, :, None]).max(1)
    wide = np.maximum(linear, reach) + resolution
    volume = limits["vol"] * (wide / linear).prod(1)
    return limits | dict(zip(POSITION, wide.T, strict=True), vol=volume)
