"""Large dense operations, cut into tiles for the threads."""

import numpy as np

from ..._base.threads import chunks, even_chunks, parallel_map
from .blas import Library, gemm, library, matrix, potrf, symm, syrk, trsm

_STEP = 384  # pivots eliminated together
_TILE = 864  # rows or columns in a chunk


def _library(*arrays: np.ndarray) -> Library:
    """Pick the routines for some arrays, which BLAS must be able to address."""
    for a in arrays:
        strided = a.size > len(a) and a.strides[1] != a.itemsize
        if strided or a.dtype != arrays[0].dtype:
            raise TypeError("BLAS needs rows that are contiguous and of one type.")
    return library(arrays[0].itemsize)


def add_product(
    c: np.ndarray, sign: int, a: np.ndarray, b: np.ndarray, transpose: bool = False
) -> None:
    """Do c += sign a b, or c += sign a^T b, on this thread."""
    gemm(_library(a, b, c), matrix(c), sign, matrix(a), matrix(b), transpose)


def solve_triangular(
    r: np.ndarray, x: np.ndarray, transpose: bool = False, sign: int = 1
) -> None:
    """Do x = sign r^-1 x, or x = sign r^-T x, on this thread."""
    if len(r) <= _STEP // 2:
        trsm(_library(r, x), matrix(x), sign, matrix(r), transpose)
        return
    first, second = slice(len(r) // 2), slice(len(r) // 2, None)  # products are faster
    early, late = (first, second) if transpose else (second, first)
    solve_triangular(r[early, early], x[early], transpose, sign)
    add_product(x[late], -sign, r[first, second], x[early], transpose)
    solve_triangular(r[late, late], x[late], transpose, sign)


def symmetric_product(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return a x for a symmetric a."""
    y = np.zeros_like(x)

    def tile(rows: slice) -> None:
        i, j, out = rows.start, rows.stop, y[rows]
        symm(_library(a, x), matrix(out), matrix(a[rows, rows]), matrix(x[rows]))
        add_product(out, 1, a[:i, rows], x[:i], True)
        add_product(out, 1, a[rows, j:], x[j:])

    parallel_map(tile, chunks(len(a), _TILE))
    return y


def _add_gram(c: np.ndarray, sign: int, y: np.ndarray) -> None:
    """Do c += sign y^T y on and above the diagonal. c may have fewer rows."""

    def tile(span: tuple[slice, slice]) -> None:
        rows, columns = span
        if rows == columns:
            syrk(_library(c, y), matrix(c[rows, rows]), sign, matrix(y[:, rows]))
        else:
            add_product(c[rows, columns], sign, y[:, rows], y[:, columns], True)

    strips = even_chunks(len(c), _TILE)
    above = [(r, k) for r in strips for k in even_chunks(c.shape[1], 2 * _TILE, r.stop)]
    above.sort(key=lambda span: span[1].start - span[1].stop)  # the small ones last
    parallel_map(tile, above + [(rows, rows) for rows in strips])


def _factor_square(square: np.ndarray, sign: int) -> None:
    """Overwrite a square with the r for which r^T r = sign times it."""
    if len(square) <= _STEP:
        potrf(_library(square), matrix(square), sign)
        return
    half = len(square) // 2
    _factor_rows(square[:half], sign)
    _add_gram(square[half:, half:], -sign, square[:half, half:])
    _factor_square(square[half:, half:], sign)


def _factor_rows(rows: np.ndarray, sign: int) -> None:
    """Factor rows whose leading square, times ``sign``, is positive definite."""
    n = len(rows)
    if n > 8 * _TILE:  # keeps each chunk short
        half = n // 2
        _factor_rows(rows[:half], sign)
        _add_gram(rows[half:, half:], -sign, rows[:half, half:])
        _factor_rows(rows[half:, half:], sign)
        return
    _factor_square(rows[:, :n], sign)
    parallel_map(
        lambda columns: solve_triangular(rows[:, :n], rows[:, columns], True, sign),
        even_chunks(rows.shape[1], _TILE, n),
    )


def eliminate(panel: np.ndarray, rest: np.ndarray, n_negative: int) -> None:
    """Eliminate the first unknowns of a symmetric matrix, eq. (10).

    ``panel`` holds their rows, and becomes R; ``rest`` holds the others' square,
    and becomes the Schur complement. The first ``n_negative`` pivots are negative.
    """
    n, m = len(panel), n_negative
    if m:
        _factor_rows(panel[:m], -1)
        _add_gram(panel[m:, m:], 1, panel[:m, m:])
        _add_gram(rest, 1, panel[:m, n:])
    if n > m:
        _factor_rows(panel[m:, m:], 1)
        _add_gram(rest, -1, panel[m:, n:])
