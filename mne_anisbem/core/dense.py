"""Dense linear algebra in place on views of row-major arrays, tile by tile.

SciPy's Python wrappers would copy every view and hold the interpreter lock, so
the routines are called through the pointers that SciPy publishes for Cython.
Fortran sees each array transposed, hence the swapped arguments. Symmetric
matrices live in their upper triangle.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from .threads import pieces, run

_STEP = 384  # pivots eliminated together
_TILE = 768  # rows or columns in a piece of work


@cache
def _routine(name: str, n_arguments: int) -> Any:
    library = "cython_lapack" if name.endswith("potrf") else "cython_blas"
    address = get_cython_function_address(f"scipy.linalg.{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(name: str, *arguments: Any) -> None:
    """Call a routine. An array stands for its address and leading dimension."""
    dtype = next(a.dtype for a in arguments if isinstance(a, np.ndarray))
    prefix, real = ("s", ctypes.c_float) if dtype == "f" else ("d", ctypes.c_double)
    passed: list[Any] = []
    for a in arguments:
        if isinstance(a, np.ndarray):
            if not a.size:
                return
            if a.dtype != dtype or (a.strides[1] != a.itemsize and a.shape[1] > 1):
                raise TypeError("BLAS needs rows that are contiguous and of one type.")
            stride = max(a.strides[0] // a.itemsize, a.shape[1])
            passed += a.ctypes.data, ctypes.byref(ctypes.c_int(stride))
        elif type(a) is int:
            passed.append(ctypes.byref(ctypes.c_int(a)))
        else:
            passed.append(ctypes.byref(real(a)) if type(a) is float else a)
    _routine(prefix + name, len(passed))(*passed)


def _add_product(
    c: np.ndarray, alpha: float, a: np.ndarray, b: np.ndarray, transpose: bool
) -> None:
    form = b"T" if transpose else b"N"
    _call("gemm", b"N", form, c.shape[1], len(c), len(b), alpha, b, a, 1.0, c)


def subtract_product(
    c: np.ndarray, a: np.ndarray, b: np.ndarray, transpose: bool = False
) -> None:
    """Do c -= a b, or c -= a^T b."""

    def tile(rows: slice) -> None:
        _add_product(c[rows], -1.0, a[:, rows] if transpose else a[rows], b, transpose)

    run(tile, pieces(len(c), _TILE if transpose else _TILE // 4))


def symmetric_product(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return a x for a symmetric a."""
    y = np.zeros_like(x)

    def tile(rows: slice) -> None:
        i, j, out = rows.start, rows.stop, y[rows]
        _call("symm", b"R", b"L", x.shape[1], j - i, 1.0, a[i:j, i:j], x[i:j], 0.0, out)
        _add_product(out, 1.0, a[:i, i:j], x[:i], True)
        _add_product(out, 1.0, a[i:j, j:], x[j:], False)

    run(tile, pieces(len(a), _TILE))
    return y


def _trsm(r: np.ndarray, x: np.ndarray, transpose: bool) -> None:
    form = b"T" if transpose else b"N"
    _call("trsm", b"R", b"L", form, b"N", x.shape[1], len(x), 1.0, r, x)


def solve_triangular(r: np.ndarray, x: np.ndarray, transpose: bool = False) -> None:
    """Do x = r^-1 x, or x = r^-T x, for an upper triangular r."""
    if len(r) <= _STEP:
        _trsm(r, x, transpose)
        return
    half = len(r) // 2
    first, second = slice(half), slice(half, None)
    early, late = (first, second) if transpose else (second, first)
    solve_triangular(r[early, early], x[early], transpose)
    subtract_product(x[late], r[first, second], x[early], transpose)
    solve_triangular(r[late, late], x[late], transpose)


def _add_gram(c: np.ndarray, alpha: float, y: np.ndarray) -> None:
    """Do c += alpha y^T y on and above the diagonal. c may have fewer rows."""

    def tile(span: tuple[slice, slice]) -> None:
        rows, columns = span
        if rows == columns:
            n, part = rows.stop - rows.start, y[:, rows]
            _call("syrk", b"L", b"N", n, len(y), alpha, part, 1.0, c[rows, rows])
        else:
            _add_product(c[rows, columns], alpha, y[:, rows], y[:, columns], True)

    strips = pieces(len(c), _TILE)
    above = [(r, k) for r in strips for k in pieces(c.shape[1], 2 * _TILE, r.stop)]
    above.sort(key=lambda span: span[1].start - span[1].stop)  # the small ones last
    run(tile, above + [(rows, rows) for rows in strips])


def _factor_rows(rows: np.ndarray, sign: float) -> None:
    """Factor rows whose leading square, times ``sign``, is positive definite."""
    n = len(rows)
    if n > _STEP:
        half = n // 2
        _factor_rows(rows[:half], sign)
        _add_gram(rows[half:, half:], -sign, rows[:half, half:])
        _factor_rows(rows[half:, half:], sign)
        return
    square, info = rows[:, :n], ctypes.c_int(0)
    if sign < 0:
        np.negative(square, out=square)
    _call("potrf", b"L", n, square, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("A pivot has the wrong sign.")

    def tile(columns: slice) -> None:
        part = rows[:, columns]
        _call("trsm", b"R", b"L", b"T", b"N", part.shape[1], n, sign, square, part)

    run(tile, pieces(rows.shape[1], _TILE, n))


def eliminate(panel: np.ndarray, rest: np.ndarray, n_negative: int) -> None:
    """Eliminate the first unknowns of a symmetric matrix, eq. (10).

    ``panel`` holds their rows, and becomes R; ``rest`` holds the others' square,
    and becomes the Schur complement. The first ``n_negative`` pivots are negative.
    """
    n, m = len(panel), n_negative
    if m:
        _factor_rows(panel[:m], -1.0)
        _add_gram(panel[m:, m:], 1.0, panel[:m, m:])
        _add_gram(rest, 1.0, panel[:m, n:])
    if n > m:
        _factor_rows(panel[m:, m:], 1.0)
        _add_gram(rest, -1.0, panel[m:, n:])
