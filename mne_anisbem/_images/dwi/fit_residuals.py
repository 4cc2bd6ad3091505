"""Whether a diffusion scan agrees with its table, volume by volume.

What a tensor cannot explain of the logarithm of the signal is noise, or has a pattern.
Noise differs between nearby voxels and a pattern does not, so the products of their
residuals measure the pattern. A volume's misfit is that, over the pattern that the
tensors do explain: the brain's anisotropy.
"""

import numpy as np
from scipy import ndimage

from ..._base.messages import join_names, logger, warn
from ..._core.grid.image import voxel_sizes
from .gradient_shells import UNWEIGHTED, Table

_PAIRS = 20_000
_FEWEST_PAIRS = 500
_APART = 3.0  # mm
_FEWEST_VOLUMES = 9  # weighted ones: six fit any table
_LEAST_PATTERN = 0.1**2  # of the anisotropy, so that a round phantom passes
# Sound scans, however noisy, have a mean misfit of up to 0.12, and none above 0.3.
_MOST_MEAN = 0.2
_MOST_SINGLE = 0.8


def check_residuals(
    signal: np.ndarray, inside: np.ndarray, affine: np.ndarray, table: Table
) -> None:
    """Warn if volumes of an (X, Y, Z, n) signal are at odds with the table.

    None is left out for that: without its worst volumes, a wrong table looks right.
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
