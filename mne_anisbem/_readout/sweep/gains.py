"""Solving a head at several values of one conductivity."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.messages import logger
from ..._base.verbosity import quietly
from ..._fields.loads import SkinCurrents
from ..._fields.shared_blocks import divided_alike
from ..._fields.source_placement import Places
from ..._fields.voxel_solve import VoxelPotentials, columns_of
from ..._head.head import Head
from ..._head.with_conductivity import with_conductivity
from ..job import Job
from .interpolation import Limits, first_values, worst_error

TOLERANCE = 0.005  # of the median error of a gain
_LEFT_OUT = 0.001  # the error that comes of solving the voxels for fewer currents
_MOST_VALUES = 9
_SAMPLE = 1500  # points at which errors are judged

Vary = Callable[[float], Job]


def _by_type(job: Job, gains: np.ndarray) -> Iterator[np.ndarray]:
    """Split gains (n_values, n_sources, 3, n_rows), and average the reference."""
    types = np.array(job.channels.info.get_channel_types(job.channels.names))
    for kind in np.unique(types):
        gain = gains[..., types == kind].astype(float)
        if kind not in ("mag", "grad") and gain.shape[-1] > 2:
            gain -= gain.mean(-1, keepdims=True)
        yield gain.reshape(*gain.shape[:2], -1)


def _solve_enough(
    job: Job, limits: Limits, sample_at: Callable[[float], np.ndarray]
) -> tuple[list[float], float]:
    """Solve at values until a sample of the gain can be interpolated between them."""
    values, samples = first_values(limits), list[np.ndarray]()
    while True:
        for value in values[len(samples) :]:
            logger.info(f"Solving at {value:.3g} S/m")
            samples.append(sample_at(value))
        error, where = worst_error(_by_type(job, np.array(samples)), values, limits)
        if np.hypot(error, _LEFT_OUT) <= TOLERANCE or len(values) == _MOST_VALUES:
            return values, error
        values.append(where)


def solve_sweep(
    job: Job, tissue: str | int, limits: Limits, places: Places
) -> tuple[list[float], np.ndarray, float]:
    """Return the solved values, their gains in single precision, and the error."""

    def head_at(value: float) -> Head:
        with quietly():
            return with_conductivity(job.head, {tissue: value})

    low, high = map(head_at, limits)
    if all(map(np.array_equal, *((h.tet_sigma, h.region_sigma) for h in (low, high)))):
        raise ValueError(
            f"The conductivity of {tissue!r} changes nothing: the head has none of it, "
            "or takes it from tensors. Name another `tissue`."
        )
    together = job.shares_voxels(low) and job.shares_voxels(high)
    del low, high
    solve = _solve_together if together else _solve_apart
    return solve(job, lambda value: job.for_head(head_at(value)), limits, places)


def _solve_apart(
    job: Job, vary: Vary, limits: Limits, places: Places
) -> tuple[list[float], np.ndarray, float]:
    gains: list[np.ndarray] = []

    def sample_at(value: float) -> np.ndarray:
        other, placed = vary(value), places
        if not divided_alike(job.layout.system, other.layout.system):
            placed = other.layout.placer.place(places.points)
        gains.append(other.gain(placed, len(first_values(limits))).astype(np.float32))
        by_source = gains[-1].T.reshape(len(places.points), 3, -1)
        return by_source[:: 1 + len(by_source) // _SAMPLE]

    values, error = _solve_enough(job, limits, sample_at)
    return values, np.array(gains), error


def _solve_together(
    job: Job, vary: Vary, limits: Limits, places: Places
) -> tuple[list[float], np.ndarray, float]:
    """Vary a tissue outside the voxels, which are then solved only once.

    The value reaches them through the current in their wall alone, and they are linear
    in that. So they are solved for the first value, and for a few currents more.
    """
    grid, n_sources = job.layout.grid, len(places.points)
    spread = np.random.default_rng(0).choice(np.argwhere(grid.conducts), _SAMPLE)
    inflows, smooth = [], []

    def sample_at(value: float) -> np.ndarray:
        other = vary(value)
        field = other.solve(n_sources, n_gains=len(first_values(limits)))
        assert field.voxels
        inflows.append(field.voxels.inflow)
        sample = other.layout.placer.place(grid.voxels.centres(spread))
        smooth.append(field.gradient(sample, smooth=True))
        return smooth[-1] @ job.to_rows.toarray()

    values, error = _solve_enough(job, limits, sample_at)
    loads = list(job.loads.values())
    outside = np.zeros(job.to_rows.shape[0], bool)
    for load, span in columns_of(loads).items():
        outside[span] = isinstance(load, SkinCurrents)
    further, mixing = _few_currents(np.array(smooth), np.array(inflows), outside)
    n_further = further.shape[1]
    logger.info(f"Solving the voxels, for {n_further} currents beyond the channels'")
    loads.append(SkinCurrents(np.zeros((0, 3)), np.zeros((0, n_further))))
    voxels = VoxelPotentials(grid, loads, np.c_[inflows[0], further], hold=False)
    to_rows = mixing @ job.to_rows.toarray()
    gains = np.empty((len(values), to_rows.shape[2], 3 * n_sources), np.float32)
    for span, columns in job.read(lambda some: voxels.gradient(some.points), places):
        for gain, matrix in zip(gains, to_rows, strict=True):
            gain[:, span] = matrix.T @ columns.T
    return values, gains, float(np.hypot(error, _LEFT_OUT))


def _few_currents(
    smooth: np.ndarray, inflows: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the wall currents that, beside the first value's, make up all the others.

    ``smooth`` (n_values, n_points, 3, n) is the elements' gradient, by which they are
    judged. Columns marked ``outside`` have no load but their current, so they can
    stand in for others. Returns the currents, and each value's matrix from the first's
    columns and those to its own.
    """
    n_values, n = len(smooth), smooth.shape[-1]
    sizes = np.linalg.norm(smooth, axis=2)
    scales = np.maximum(np.median(sizes, axis=1), 1e-100)
    strength = np.linalg.norm(sizes / scales[:, None], axis=(0, 2))
    fields = (smooth / strength[:, None, None]).reshape(n_values, -1, n)
    scales = np.maximum(np.linalg.norm(fields, axis=1), 1e-100)

    # The cut-off keeps the weights small, since they magnify the solver's error.
    inverse = np.linalg.pinv(fields[0][:, outside], 1e-2)
    mixing = np.tile(np.eye(n), (n_values, 1, 1))
    mixing[:, outside] += inverse @ (fields - fields[0])

    left, inflow_left = (
        np.hstack((each - each[0] @ mixing) / scales[:, None])
        for each in (fields, inflows)
    )
    power, directions = np.linalg.eigh(left.T @ left)
    directions = directions[:, np.cumsum(power) > _LEFT_OUT**2 * n * (n_values - 1)]
    shares = np.array(np.split(directions, n_values)) * scales[:, :, None]
    mixing = np.concatenate([mixing, shares.swapaxes(1, 2)], axis=1)
    return inflow_left @ directions, mixing
