"""How a source moves as a conductivity changes."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ._app.viz.conductivity import plot_path


@dataclass(repr=False, eq=False)
class ConductivityPath:
    """A dipole, or the peak of an estimate, at several values of a conductivity.

    It comes of :meth:`ForwardSweep.follow`, or :func:`fit_aniso_dipole` with ``skull``.

    Attributes
    ----------
    values : ndarray, shape (n_values,)
        The conductivities in S/m, from the lowest up.
    reference : float
        The one of them that the others are compared with.
    times : ndarray, shape (n_times,)
        The times, in seconds.
    pos : ndarray, shape (n_values, n_times, 3)
        The positions, in metres in the head frame.
    amplitude : ndarray, shape (n_values, n_times)
        The dipole's moment in A m, or the peak's height in the estimate's unit.
    extent : ndarray, shape (n_values, n_times) | None
        For an estimate, the root mean square distance in metres from the peak to the
        sources that have at least half its height.
    """

    values: np.ndarray
    reference: float
    times: np.ndarray
    pos: np.ndarray
    amplitude: np.ndarray
    extent: np.ndarray | None = None

    def __repr__(self) -> str:
        k = self._sample(None)
        ratios = self.amplitude[:, k] / self.amplitude[self._row, k]
        return (
            f"<ConductivityPath | {self.values[0]:.2g} to {self.values[-1]:.2g} S/m | "
            f"at {self.times[k]:g} s: moves up to {1e3 * self.distance[:, k].max():.1f}"
            f" mm, amplitude x {ratios.min():.2f} to {ratios.max():.2f}>"
        )

    @property
    def _row(self) -> int:
        return int(abs(self.values - self.reference).argmin())

    def _sample(self, time: float | None) -> int:
        if time is None:
            return int(self.amplitude[self._row].argmax())
        return int(abs(self.times - time).argmin())

    @property
    def distance(self) -> np.ndarray:
        """How far each position is from the reference's, in metres."""
        return np.linalg.norm(self.pos - self.pos[self._row], axis=2)

    def plot(self, time: float | None = None, *, show: bool = True) -> Figure:
        """Plot the position and size against the conductivity.

        Parameters
        ----------
        time : float | None
            The time in seconds; the nearest is taken. None is that of the peak.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        k, row = self._sample(time), self._row
        sizes = {"Amplitude, relative": self.amplitude[:, k] / self.amplitude[row, k]}
        if self.extent is not None:
            sizes["Extent (mm)"] = 1e3 * self.extent[:, k]
        shift = 1e3 * (self.pos[:, k] - self.pos[row, k])
        title = f"At {self.times[k]:g} s, beside {self.reference:.2g} S/m"
        return plot_path(self.values, shift, sizes, title, show)
