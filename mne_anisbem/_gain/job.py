"""A head and its channels, checked before anything long is computed."""

import os
from typing import Any

from .._compute.threads import count_threads
from .._mne.channels import Channels
from .._support.checks import check_number
from .._support.memory import require_memory
from ..io import read_aniso_bem
from ..model import AnisoBEMModel
from ..solution import COLUMNS, AnisoBEMSolution, solve_model
from .leadfield import Leadfield, check_sensors
from .loads import integrated_tets
from .placement import Placer


class Job:
    """What forward solutions and dipole fits have in common."""

    def __init__(
        self,
        bem: Any,
        info: Any,
        trans: Any,
        source_radius: float,
        on_inside: str = "raise",
        meg: bool = True,
        eeg: bool = True,
        ignore_ref: bool = False,
    ) -> None:
        self.source_radius = check_number("source_radius", source_radius, zero=True)
        if isinstance(bem, str | os.PathLike):
            bem = read_aniso_bem(bem)
        if not isinstance(bem, AnisoBEMModel | AnisoBEMSolution):
            raise TypeError(
                "bem must be an AnisoBEMModel, an AnisoBEMSolution or the path of one, "
                f"got {type(bem).__name__}. Make one with make_aniso_bem_model, or "
                "from MNE's surfaces with AnisoBEMModel.from_surfaces."
            )
        self.solution = bem if isinstance(bem, AnisoBEMSolution) else None
        self.model = bem.model if isinstance(bem, AnisoBEMSolution) else bem
        self.channels = Channels.read(info, trans, meg, eeg, ignore_ref)
        check_sensors(self.model, self.channels, on_inside)
        formulation = self.solution.formulation if self.solution else "condensed"
        self.partition = self.model._partition(formulation)
        if self.channels.n_meg:
            integrated_tets(self.partition)
        self.placer = Placer(self.partition)

    def leadfield(self, n_sources: int) -> Leadfield:
        """Solve the head for the channels, if that many sources fit in memory."""
        n_rows, n = len(self.channels.names), self.partition.conductor.n_unknowns
        gain = 24 * n_rows * n_sources
        needed = max(
            2 * gain,
            gain + n * (8 * n_rows + 24 * min(n_rows, COLUMNS * count_threads(None))),
        )
        require_memory(
            needed,
            f"The gain of {n_rows} channels at {n_sources} sources",
            "Use fewer sources or channels in one call.",
        )
        solution = self.solution or solve_model(self.model, "condensed", needed)
        return Leadfield(solution, self.channels, self.placer, self.source_radius)
