"""Arithmetic on stacks of symmetric 3 x 3 tensors."""

import numpy as np

# For each order of six stored components, the one at each place of the matrix.
ORDERS = {
    "upper": np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]),
    "lower": np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]]),
    "diagonal": np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]]),
}
_CHUNK = 1 << 14


def unpack(components: np.ndarray, order: str) -> np.ndarray:
    """Turn (..., 6) components into (..., 3, 3) tensors."""
    return np.take(components, ORDERS[order], axis=-1)


def rotate(tensors: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Return R T Rᵀ for each tensor."""
    if np.array_equal(rotation, np.eye(3)):
        return tensors
    with np.errstate(invalid="ignore", over="ignore"):
        turned = tensors.reshape(-1, 9) @ np.kron(rotation, rotation).T
    return turned.reshape(tensors.shape)


def symmetrize(tensors: np.ndarray) -> None:
    """Remove rounding from contiguous tensors in place, and refuse more than that."""
    flat = tensors.reshape(-1, 9)
    n_skew = 0
    for start in range(0, len(flat), _CHUNK):
        chunk = flat[start : start + _CHUNK]
        for i, j in ((1, 3), (2, 6), (5, 7)):
            rows = np.flatnonzero(chunk[:, i] != chunk[:, j])
            above, below = chunk[rows, i], chunk[rows, j]
            size = abs(chunk[rows, 0]) + abs(chunk[rows, 4]) + abs(chunk[rows, 8])
            with np.errstate(invalid="ignore", over="ignore"):
                n_skew += np.sum(abs(above - below) > 1e-4 * (size + abs(above)))
                chunk[rows, i] = chunk[rows, j] = above / 2 + below / 2
    if n_skew:
        raise ValueError(
            f"The tensors are not symmetric: {n_skew} pairs of off-diagonal components "
            "differ. Check that the last two axes are the 3 x 3 tensor, with both "
            "triangles filled, and not eigenvectors."
        )


def nonzero(tensors: np.ndarray) -> np.ndarray:
    """Tell which tensors have any component other than zero, NaN included."""
    with np.errstate(over="ignore"):
        return np.einsum("...ij->...", np.abs(tensors)) != 0


def finite(tensors: np.ndarray) -> np.ndarray:
    """Tell which tensors hold neither NaN nor infinity."""
    return np.isfinite(np.einsum("...ij->...", tensors))


def mean_eigenvalue(tensors: np.ndarray) -> np.ndarray:
    """Return a third of each trace."""
    return np.einsum("...ii->...", tensors) / 3


def positive_definite(tensors: np.ndarray) -> np.ndarray:
    """Tell which tensors are finite with three positive Cholesky pivots."""
    xx, xy, xz = (tensors[..., 0, j] for j in range(3))
    with np.errstate(all="ignore"):
        second = tensors[..., 1, 1] - xy * (xy / xx)
        coupling = tensors[..., 1, 2] - xy * (xz / xx)
        third = tensors[..., 2, 2] - xz * (xz / xx) - coupling * (coupling / second)
    return (xx > 0) & (second > 0) & (third > 0) & finite(tensors)


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """Return FA = sqrt(3/2) |T - mean I| / |T|, or 0 where the trace is zero."""
    with np.errstate(all="ignore"):
        deviation = tensors / mean_eigenvalue(tensors)[..., None, None] - np.eye(3)
        square = np.einsum("...ij,...ij->...", deviation, deviation)
        return np.nan_to_num(np.sqrt(1.5 * square / (square + 3)))


def compose(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Build tensors from eigenvalues, and eigenvectors in columns."""
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def typical_magnitude(tensors: np.ndarray) -> float:
    """Return the median mean eigenvalue of the positive tensors, or NaN if none is."""
    sizes = mean_eigenvalue(tensors)[positive_definite(tensors)]
    return float(np.median(sizes)) if sizes.size else np.nan


def describe_faults(tensors: np.ndarray) -> str:
    """Count, for a message, the unusable ones among (n, 3, 3) non-zero tensors."""
    faulty = tensors[~positive_definite(tensors)]
    n_nan = np.isnan(faulty).any(axis=(1, 2)).sum()
    n_finite = np.isfinite(faulty).all(axis=(1, 2)).sum()
    return (
        f"{n_finite} not positive definite, {n_nan} NaN, "
        f"{len(faulty) - n_finite - n_nan} infinite"
    )


def is_isotropic(sigma: np.ndarray) -> np.ndarray:
    """Say for each tensor whether it is a scalar, to within rounding."""
    scalar = np.trace(sigma, axis1=1, axis2=2)[:, None, None] / 3
    return (np.abs(sigma - scalar * np.eye(3)) <= 1e-6 * scalar).all((1, 2))


def mean_conductivity(sigma: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each tensor's eigenvalues."""
    return np.cbrt(np.linalg.det(sigma))
