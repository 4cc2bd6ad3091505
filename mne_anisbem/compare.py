"""How two forward solutions differ, source by source."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import cKDTree

from ._base.checks import check_option
from ._core.mesh.search import TriangleSearch
from ._formats.mne_dicts.results import Gains, read_gains
from ._formats.mne_dicts.source_spaces import source_estimate
from .model import AnisoBEMModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CH_TYPES = ("eeg", "grad", "mag", "seeg", "ecog", "dbs")


@dataclass(frozen=True, repr=False, eq=False)
class ForwardComparison:
    """The result of :func:`compare_forwards`.

    With a and b the gains of one source, in all its orientations, in the forward
    solution and in the reference, each array has one value for each source.

    Attributes
    ----------
    rdm : array
        The change of topography, ``|a / |a| - b / |b||``, from 0 to 2.
    magnitude : array
        The change of amplitude, ``|a| / |b|``.
    error : array
        Both together, ``|a - b| / |b|``.
    depth : array
        The distance in metres to ``depth_from``.
    depth_from : str
        ``"scalp"`` or ``"nearest sensor"``.
    ch_type : str
        The type of the channels that were compared.
    """

    rdm: np.ndarray
    magnitude: np.ndarray
    error: np.ndarray
    depth: np.ndarray
    depth_from: str
    ch_type: str
    _src: mne.SourceSpaces = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"<ForwardComparison | {self.ch_type}, {len(self.rdm):,} sources, median "
            f"RDM {np.nanmedian(self.rdm):.3f}, magnitude "
            f"{np.nanmedian(self.magnitude):.3f}>"
        )

    def to_stc(self, measure: str = "rdm") -> Any:
        """Turn a measure into a source estimate, to be drawn on the brain.

        Parameters
        ----------
        measure : 'rdm' | 'magnitude' | 'error'
            The measure.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            One time point, of the class that suits the source space.
        """
        check_option("measure", measure, ("rdm", "magnitude", "error"))
        return source_estimate(self._src, getattr(self, measure)[:, None].copy())

    def plot(self, *, show: bool = True) -> "Figure":
        """Plot RDM and magnitude against depth, with their medians by depth.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        import matplotlib.pyplot as plt

        from ._app.viz.slices import finish

        depth = 1e3 * self.depth
        label = f"Distance to the {self.depth_from} (mm)"
        fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
        groups = np.array_split(np.argsort(depth), np.clip(len(depth) // 20, 1, 12))
        for ax, values, unchanged, name in (
            (axes[0], self.rdm, 0, "Topography: RDM"),
            (axes[1], self.magnitude, 1, "Amplitude: ratio to the reference"),
        ):
            ax.plot(depth, values, ".", markersize=3, alpha=0.4, label="sources")
            medians = [(np.median(depth[g]), np.nanmedian(values[g])) for g in groups]
            ax.plot(*np.transpose(medians), "o-", markersize=4, label="median")
            ax.axhline(unchanged, color="grey", linestyle="--", label="no change")
            ax.set(xlabel=label, title=f"{name} ({self.ch_type})")
        axes[0].legend()
        return finish(fig, show)


def compare_forwards(
    fwd: mne.Forward,
    reference: mne.Forward,
    *,
    ch_type: str | None = None,
    model: AnisoBEMModel | None = None,
) -> ForwardComparison:
    """Measure how much a forward solution differs from another, at each source.

    Parameters
    ----------
    fwd : mne.Forward
        The forward solution, an anisotropic one say.
    reference : mne.Forward
        What to compare it with, on the same sources.
    ch_type : 'eeg' | 'grad' | 'mag' | 'seeg' | 'ecog' | 'dbs' | None
        The channels to compare: those of this type that both have and neither marks
        as bad. None takes the first of these types that there is. Electrodes are
        average referenced.
    model : AnisoBEMModel | None
        If given, depth is measured from its scalp, and else from the nearest sensor.

    Returns
    -------
    comparison : ForwardComparison
        RDM, magnitude and error by source.
    """
    a, b = read_gains(fwd), read_gains(reference)
    if a.points.shape != b.points.shape or not np.allclose(a.points, b.points, 0, 1e-6):
        raise ValueError(
            f"The forward solutions have different sources ({len(a.points)} and "
            f"{len(b.points)}). Make both with the same src, trans, ico and mindist."
        )
    if a.axes.shape != b.axes.shape or not np.allclose(a.axes, b.axes, 0, 1e-4):
        raise ValueError(
            "The forward solutions have different source orientations. Give both the "
            "same with mne.convert_forward_solution."
        )
    ch_type, names = _common_channels(a, b, ch_type)
    first, second = (
        np.array([gains.rows[name] for name in names], float) for gains in (a, b)
    )
    if ch_type not in ("grad", "mag"):
        first, second = first - first.mean(0), second - second.mean(0)

    def norm(gain: np.ndarray) -> np.ndarray:
        return np.sqrt((gain**2).sum((0, 2), keepdims=True))

    if model is None:
        depth = cKDTree([a.sensors[name] for name in names]).query(a.points)[0]
    else:
        head = model._head
        skin = TriangleSearch(head.rr, head.skin)
        depth = skin.closest(apply_trans(a.to_mri, a.points)).distance
    with np.errstate(invalid="ignore", divide="ignore"):  # a silent source gives NaN
        return ForwardComparison(
            rdm=norm(first / norm(first) - second / norm(second)).ravel(),
            magnitude=(norm(first) / norm(second)).ravel(),
            error=(norm(first - second) / norm(second)).ravel(),
            depth=depth,
            depth_from="nearest sensor" if model is None else "scalp",
            ch_type=ch_type,
            _src=a.src,
        )


def _common_channels(a: Gains, b: Gains, ch_type: str | None) -> tuple[str, list[str]]:
    if ch_type is not None:
        check_option("ch_type", ch_type, CH_TYPES)
    for kind in CH_TYPES if ch_type is None else [ch_type]:
        names = [n for n in a.types if a.types[n] == kind == b.types.get(n)]
        if len(names) > 1:
            return kind, names
    raise ValueError(
        "The forward solutions do not share two good "
        f"{ch_type or 'electric or magnetic'} channels."
    )
