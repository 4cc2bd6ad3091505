"""From sensors and a solved head to the gain at any source, by reciprocity."""

import numpy as np

from .._discretisation.solving import Factored
from .._mne.channels import Channels
from .._support.messages import logger
from .coils import coil_points, free_field
from .loads import add_coil_loads, add_electrode_loads, balance
from .placement import Placer, Places
from .potentials import Potentials


class Leadfield:
    """The gain of some channels, ready to be evaluated at any source."""

    def __init__(
        self,
        factored: Factored,
        channels: Channels,
        placer: Placer,
        source_radius: float,
    ) -> None:
        """Solve once for each channel. ``source_radius`` is in mm."""
        parts, n_meg = factored.parts, channels.n_meg
        self.placer, self.radius, self.n_meg = placer, source_radius / 1e3, n_meg
        self.rotation = channels.mri_to_head[:3, :3]
        x = np.zeros((parts.elements.n_unknowns, len(channels.names)))
        if n_meg:
            self.field = free_field(channels, parts.head.source_surface.rr)
            add_coil_loads(x[:, :n_meg], parts, self.field, coil_points(channels))
        if len(channels.names) > n_meg:
            points, _, _, weights = channels.electrodes
            add_electrode_loads(x[:, n_meg:], parts, channels.to_mri(points), weights)
        logger.info(f"Solving for {n_meg} MEG and {x.shape[1] - n_meg} EEG channels")
        balance(parts, x)
        factored.solve(x)
        self.potentials = Potentials(placer, x)

    def __call__(self, places: Places) -> np.ndarray:
        """Return the gain as (n_sources, 3, n_channels), along the head's axes."""
        gain = self.potentials.gradients(places, self.radius)
        if self.n_meg:  # eq. (15)
            meg = gain[:, :, : self.n_meg]
            np.subtract(self.field(places.points), meg, out=meg)
        if not np.isfinite(gain).all():
            raise RuntimeError(
                "The gain is not finite. Check that no MEG sensor lies inside the head."
            )
        return self.rotation @ gain
