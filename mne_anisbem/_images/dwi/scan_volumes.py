"""The volumes of a diffusion scan: which to fit, and whether they suit their table."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._base.messages import join_names, logger, warn
from ..._core.grid.image import voxel_sizes

UNWEIGHTED = 100.0  # s/mm², at most
# Above this the decay is no longer exponential, and below that it is too slight.
_HIGHEST, _LOWEST = 1550.0, 450.0
_SHELL = 1.1  # b-values within this factor are one shell
_WORST_CONDITION = 10.0  # well spread directions have 1.6
_SAME_DIRECTION = np.cos(np.radians(3))
_SAME_RUN = 0.04  # unweighted volumes within this fraction of each other are of one run
_HARMLESS = 0.08  # a doubt about this fraction of the unweighted signal is only logged
_LIKE_ADC = 0.95  # a correlation
_PAIRS = 20_000
_FEWEST_PAIRS = 500
_APART = 3.0  # mm
_FEWEST_VOLUMES = 9  # weighted ones: six fit any table
_LEAST_PATTERN = 0.1**2  # of the anisotropy, so that a round phantom passes
# Sound scans, however noisy, have a mean misfit of up to 0.12, and none above 0.3.
_MOST_MEAN = 0.2
_MOST_SINGLE = 0.8


class Table(NamedTuple):
    """Volumes of a scan: their numbers, b-values and unit (or zero) b-vectors."""

    volumes: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray

    def select(self, chosen: np.ndarray) -> "Table":
        """Keep some of the volumes."""
        return Table(*(column[chosen] for column in self))


def choose_volumes(bvals: np.ndarray, bvecs: np.ndarray) -> Table:
    """Return the volumes to fit."""
    bvals, bvecs, usable = _normalised(bvals, bvecs)
    if not (usable & (bvals <= UNWEIGHTED)).any():
        raise ValueError(
            f"The scan has no unweighted volume: its lowest b-value is {bvals.min():g} "
            "s/mm². Join the b = 0 images to it."
        )
    weighted = usable & (bvals > UNWEIGHTED)
    least = _LOWEST if (bvals[weighted] >= _LOWEST).any() else 0
    for limit in (_HIGHEST, *_SHELL * np.unique(bvals[bvals > _HIGHEST])):
        chosen = usable & (bvals <= limit)
        if _spread(bvecs[chosen & weighted & (bvals >= least)]):
            break
    if not _spread(bvecs[chosen & weighted]):
        raise ValueError(
            "Too few directions: a tensor needs at least 6, spread over the sphere, "
            f"but the scan has {_count(bvecs[weighted])} that do not determine one. A "
            "clinical trace or ADC scan cannot be used; an atlas can take its place."
        )
    shells = np.unique(np.round(bvals[chosen & weighted], -2)).astype(int).tolist()
    logger.info(
        f"    Using {chosen.sum()} of {len(bvals)} volumes: "
        f"{_count(bvecs[chosen & weighted])} directions at b = {join_names(shells)} "
        "s/mm²"
    )
    return Table(np.arange(len(bvals)), bvals, bvecs).select(chosen)


def _normalised(
    bvals: np.ndarray, bvecs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move the b-vectors' lengths into the b-values, and mark derived volumes."""
    if not (np.isfinite(bvecs).all() and (bvals >= 0).all()):
        raise ValueError("The b-values must not be negative, and both tables finite.")
    if not UNWEIGHTED < bvals.max() < 1e5:
        raise ValueError(
            f"The largest b-value is {bvals.max():g}, but a diffusion scan has about "
            "1000 s/mm². Give the b-values in that unit."
        )
    lengths = np.linalg.norm(bvecs, axis=1)
    weighted = bvals > UNWEIGHTED
    aimed = lengths > 1e-6
    if (longest := lengths[weighted].max()) > 1.05 or 0 < longest < 0.95:
        raise ValueError(
            f"The longest b-vector has length {longest:.3g}, not 1. Check the file, "
            "and scale its vectors to unit length."
        )
    if (short := weighted & aimed & (lengths < 0.97)).any():
        warn(
            f"{short.sum()} b-vectors are shorter than 1. As the scanners mean it, "
            "their b-values are multiplied by their squared lengths."
        )
        bvals = np.where(short, bvals * lengths**2, bvals)
    derived = weighted & ~aimed
    if derived.any() and weighted.all():
        warn(f"{derived.sum()} volumes have no direction, and are taken as b = 0.")
        derived[:] = False
    elif derived.any():
        warn(
            f"{derived.sum()} volumes have a b-value but no direction, as a scanner's "
            "trace or ADC image has. They are left out."
        )
    units = bvecs / np.where(aimed, lengths, np.inf)[:, None]
    return np.where(aimed, bvals, 0), units, ~derived


def _count(bvecs: np.ndarray) -> int:
    """Count the directions that differ, other than in sign."""
    return int(np.sum(~np.triu(abs(bvecs @ bvecs.T) > _SAME_DIRECTION, 1).any(axis=0)))


def _spread(bvecs: np.ndarray) -> bool:
    """Tell whether directions determine all six components of a tensor."""
    if _count(bvecs) < 6:
        return False
    dyads = (bvecs[:, :, None] * bvecs[:, None, :]).reshape(-1, 9)
    strengths = np.linalg.svd(dyads, compute_uv=False)
    return bool(strengths[0] < _WORST_CONDITION * strengths[5])


def adc_maps(signal: np.ndarray, table: Table) -> np.ndarray:
    """Mark, and warn of, the maps of diffusivity that are listed as unweighted.

    Such a map follows log(unweighted / weighted), more than any unweighted volume.
    """
    low = table.bvals <= UNWEIGHTED
    values = signal[::2, ::2].reshape(-1, len(low)).astype(float)
    values = values[np.isfinite(values).all(1) & (values[:, low] > 0).all(1)]
    weighted = values[:, ~low].mean(1).clip(1e-30)
    found = np.zeros(len(low), bool)
    if low.sum() < 2 or len(values) < _FEWEST_PAIRS:
        return found
    bright = weighted > 0.7 * np.average(weighted, weights=weighted)
    images = values[bright][:, low].T
    with np.errstate(all="ignore"):  # a phantom may be uniform
        likeness = np.corrcoef(images, np.log(images / weighted[bright]))[: len(images)]
    as_image, as_map = np.split(likeness, 2, axis=1)
    found[low] = (as_map > np.maximum(as_image, _LIKE_ADC)).any(1)
    if found.any():
        warn(
            f"The volumes {join_names(table.volumes[found].tolist())} (counted from 0) "
            "are listed as b = 0, but are maps of diffusivity (ADC). They are left out."
        )
    return found


def run_gains(levels: np.ndarray, table: Table) -> np.ndarray:
    """Return the factor that brings each volume to the main run, or 0 to leave it out.

    ``levels`` holds the brain's median signal in each volume of ``table``. A run is
    known by the level of its unweighted volumes, which count only if some of its
    weighted ones are fitted too.
    """
    low = table.bvals <= UNWEIGHTED
    levels = levels.astype(float).clip(1e-30)
    runs, tops = _runs(levels, low, table.volumes)
    if ((levels >= tops[runs]) & (table.bvals > 0.5 * table.bvals.max())).any():
        raise ValueError(
            "The b-values do not fit the scan: a volume that they call unweighted is "
            "no brighter than a weighted one. Check that they are this scan's, in the "
            "order of its volumes."
        )

    def diffusivity(run: int, top: float) -> float:
        weighted = ~low & (runs == run)
        return np.sum(np.log(top / levels[weighted])) / np.sum(table.bvals[weighted])

    counts = np.bincount(runs[~low])
    main = int(np.flatnonzero(counts == counts.max())[-1])  # in a tie, the brightest
    wanted = diffusivity(main, tops[main])
    kept = table.volumes[low & (runs == main)]
    gains = np.ones(len(levels))
    for run in sorted(set(range(len(tops))) - {main}):
        in_run = runs == run
        ratio = tops[run] / tops[main]
        if fitted := (in_run & ~low).any():
            gaps = [abs(diffusivity(run, tops[k]) - wanted) for k in (run, main)]
            if gaps[0] < gaps[1]:
                gains[in_run] = 1 / ratio
                logger.info(f"    A run with {ratio:.2f} of the intensity is rescaled")
                continue
        # Weighted volumes that do not follow their unweighted one leave a doubt, and so
        # does a scan that is sorted by b-value.
        gains[in_run & low] = 0
        strays = table.volumes[in_run & low]
        doubt = fitted or (abs(strays[:, None] - kept) == 1).any()
        message = (
            f"The unweighted volumes {join_names(strays.tolist())} (counted from 0) "
            f"have {ratio:.2f} times the intensity of the others, and are left out"
        )
        if doubt and abs(ratio - 1) > _HARMLESS:
            warn(
                f"{message}. If they are the ones that belong to the weighted volumes, "
                "the diffusivity is wrong: remove the others, or keep each run "
                "together."
            )
        else:
            logger.info(f"    {message}")
    return gains


def _runs(
    levels: np.ndarray, low: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the run of each volume, and each run's unweighted level."""
    runs = np.zeros(len(levels), int)
    unweighted = np.flatnonzero(low)
    rising = unweighted[np.argsort(levels[unweighted])]
    runs[rising[1:]] = np.cumsum(np.diff(np.log(levels[rising])) > _SAME_RUN)
    # A run starts with an unweighted volume, unless the scan shows that it ends so.
    after = np.searchsorted(unweighted, np.flatnonzero(~low))
    owner = after - 1 if volumes[unweighted[0]] == 0 else after
    runs[~low] = runs[unweighted[owner.clip(0, len(unweighted) - 1)]]
    tops = [np.median(levels[low & (runs == run)]) for run in range(runs.max() + 1)]
    return runs, np.array(tops)


def check_residuals(
    signal: np.ndarray, inside: np.ndarray, affine: np.ndarray, table: Table
) -> None:
    """Warn if volumes of an (X, Y, Z, n) signal are at odds with the table.

    What a tensor cannot explain of the logarithm of the signal is noise, or has a
    pattern. Noise differs between nearby voxels and a pattern does not, so the products
    of their residuals measure the pattern. A volume's misfit is that, over the pattern
    that the tensors do explain: the brain's anisotropy.

    None is left out for it: without its worst volumes, a wrong table looks right.
    """
    weighted = table.bvals > UNWEIGHTED
    products = _products(signal, inside, affine, weighted)
    if products is None or weighted.sum() < _FEWEST_VOLUMES:
        logger.info("    The scan is too small to be checked against its table")
        return
    found = _misfits(products[np.ix_(weighted, weighted)], table.select(weighted))
    size = f"{np.sqrt(found.mean()):.0%} of the anisotropy"
    if found.max() <= _MOST_SINGLE and found.mean() <= _MOST_MEAN:
        logger.info(f"    Apart from noise, the residuals are {size}")
        return
    worst = table.volumes[weighted][found > 0.5 * found.max()].tolist()
    warn(
        "The scan disagrees with its b-vectors or b-values, so the tensors are wrong: "
        f"the fit's residuals are {size}, and largest in "
        f"volume{'s' * (len(worst) > 1)} {join_names(worst)} (counted from 0). Check "
        "that the table is this scan's, in the order of its volumes. If it is, correct "
        "or remove the volumes that motion has spoilt."
    )


def _products(
    signal: np.ndarray, inside: np.ndarray, affine: np.ndarray, weighted: np.ndarray
) -> np.ndarray | None:
    """Average, for each two volumes, the product of log signals at nearby voxels."""
    steps = np.diag(np.maximum(np.round(_APART / voxel_sizes(affine)), 1).astype(int))
    first = np.argwhere(ndimage.binary_erosion(inside))
    if len(first) < _FEWEST_PAIRS:
        return None
    first = first[:: len(first) // _PAIRS + 1]
    second = first + steps[np.arange(len(first)) % 3]
    second = np.minimum(second, np.subtract(inside.shape, 1))
    values = np.array([signal[*first.T], signal[*second.T]], float)
    # Weighted CSF and air sink into the noise, whose logarithm has no bound.
    levels = values[..., weighted].mean(axis=2, keepdims=True).clip(1e-30)
    dimmer = levels.min(axis=0)[:, 0]
    bright = dimmer > 0.7 * np.average(dimmer, weights=dimmer)
    logs = np.log(np.maximum(values / levels, 0.1)[:, bright])
    products = logs[0].T @ logs[1] / bright.sum()
    return (products + products.T) / 2


def _misfits(products: np.ndarray, table: Table) -> np.ndarray:
    """Return the misfit of each of some weighted volumes."""
    _, bvals, bvecs = table
    relative = bvals / bvals.max()
    # Each shell has its own mean, since the decay is not quite exponential.
    shells = np.round(np.log(relative) / 0.2)
    means = np.c_[shells[:, None] == np.unique(shells), relative].astype(float)
    dyads = relative[:, None] * (bvecs[:, :, None] * bvecs[:, None, :]).reshape(-1, 9)
    round_fit, fit = (_remover(design) for design in (means, np.c_[means, dyads]))
    residuals = fit @ products @ fit
    # Resampling spreads noise over nearby voxels, but it stays alike in all volumes,
    # whereas a wrong table misplaces at most five components.
    spare = max(round(np.trace(fit)), 1)
    noise = np.linalg.eigvalsh(residuals)[-spare:][spare // 4].clip(0)
    explained = np.sum((round_fit - fit) * products) - 5 * noise
    left = np.diag(residuals - noise * fit) / np.diag(fit).clip(0.05)
    return left.clip(0) / max(explained / len(left), _LEAST_PATTERN)


def _remover(design: np.ndarray) -> np.ndarray:
    """Return the projector that takes out what the columns of a design explain."""
    return np.eye(len(design)) - design @ np.linalg.pinv(design, 1e-6)
