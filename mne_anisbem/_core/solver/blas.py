"""SciPy's BLAS and LAPACK, in place on views of row-major arrays.

SciPy's Python wrappers would copy every view and hold the interpreter lock, so the
routines are called through the pointers that it publishes for Cython. That works
from compiled code too. Fortran sees each array transposed, hence the swapped
arguments. Symmetric and triangular matrices live in their upper triangle.

SciPy may be built with integers of 32 or of 64 bits. They are passed by reference, so
on a little-endian machine one of 64 bits serves for both.
"""

import re
import sys
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, register_jitable
from scipy.linalg import cython_blas, cython_lapack

from ..._base.jit import kernel

# The addresses of the routines of one precision and of its -1, 0 and 1.
Library = tuple[int, ...]
_GEMM, _SYMM, _SYRK, _TRSM, _POTRF, _ZERO = 0, 1, 2, 3, 4, 6
# The address, the numbers of rows and columns, and the step from row to row.
Matrix = tuple[int, np.int32, np.int32, np.int32]

_N, _T, _L, _R = (np.uint8(ord(letter)) for letter in "NTLR")
_SIGNS = {size: np.array([-1, 0, 1], f"f{size}") for size in (4, 8)}
_WIDEN = sys.byteorder == "little"
_INTEGER = np.int64 if _WIDEN else np.int32
_WIDE = r"|\w*int(32|64)(_t)?|(long )?long|\w*blas_int" if _WIDEN else ""
# What each routine is passed: a character, an integer or a real.
_ARGUMENTS = dict(
    gemm="cciiirririrri",
    symm="cciirririrri",
    syrk="cciirrirri",
    trsm="cccciirriri",
    potrf="cirii",
)


def _address(prefix: str, name: str) -> int:
    """Look up a routine, whose capsule is named after its C signature."""
    module = cython_lapack if name == "potrf" else cython_blas
    real = "float" if prefix == "s" else "double"
    kinds = dict(c="char", i=f"int{_WIDE}", r=rf"{real}|\w+_{prefix}")
    wanted = ", ".join(rf"(const )?({kinds[k]})( const)? \*" for k in _ARGUMENTS[name])
    signature = repr(module.__pyx_capi__[prefix + name])
    if not re.search(rf'"void \({wanted}\)', signature):
        raise RuntimeError(
            f"This SciPy's {prefix}{name} has a signature that mne_anisbem cannot "
            f"call: {signature}. Update mne_anisbem, or install an earlier SciPy."
        )
    return int(get_cython_function_address(module.__name__, prefix + name))


@cache
def library(itemsize: int) -> Library:
    """Look up the routines for reals of 4 or 8 bytes."""
    prefix = "s" if itemsize == 4 else "d"
    routines = [_address(prefix, name) for name in _ARGUMENTS]
    return *routines, *(_SIGNS[itemsize].ctypes.data + k * itemsize for k in range(3))


@register_jitable
def matrix(a: np.ndarray) -> Matrix:
    """Describe an array whose rows are contiguous. The caller keeps it alive."""
    step = max(a.strides[0] // a.itemsize, a.shape[1], 1)
    shape = np.int32(a.shape[0]), np.int32(a.shape[1])
    return np.int64(a.ctypes.data), shape[0], shape[1], np.int32(step)  # type: ignore[return-value]


@intrinsic
def _fortran(typing_context: Any, routine: Any, arguments: Any) -> Any:
    """Call a routine, with 64-bit integers as addresses and the rest by reference."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for value in cgutils.unpack_tuple(builder, values[1]):
            if value.type.width == 64:
                pointers.append(builder.inttoptr(value, cgutils.voidptr_t))
                continue
            if value.type.width == 32 and _WIDEN:
                value = builder.sext(value, ir.IntType(64))
            slot = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(slot, cgutils.voidptr_t))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(routine, arguments), generate


@kernel
def gemm(
    lib: Library, c: Matrix, sign: int, a: Matrix, b: Matrix, transpose: bool
) -> None:
    """Do c += sign a b, or c += sign a^T b."""
    form, alpha, one = _T if transpose else _N, lib[_ZERO + sign], lib[_ZERO + 1]
    sizes, factors = (c[2], c[1], b[1]), (b[0], b[3], a[0], a[3])
    _fortran(lib[_GEMM], (_N, form) + sizes + (alpha,) + factors + (one, c[0], c[3]))


@kernel
def symm(lib: Library, c: Matrix, a: Matrix, b: Matrix) -> None:
    """Do c += a b, for a symmetric a."""
    one = lib[_ZERO + 1]
    factors = (a[0], a[3], b[0], b[3])
    _fortran(lib[_SYMM], (_R, _L, c[2], c[1], one) + factors + (one, c[0], c[3]))


@kernel
def syrk(lib: Library, c: Matrix, sign: int, a: Matrix) -> None:
    """Do c += sign a^T a."""
    alpha, one = lib[_ZERO + sign], lib[_ZERO + 1]
    _fortran(lib[_SYRK], (_L, _N, c[1], a[1], alpha, a[0], a[3], one, c[0], c[3]))


@kernel
def trsm(lib: Library, x: Matrix, sign: int, r: Matrix, transpose: bool) -> None:
    """Do x = sign r^-1 x, or x = sign r^-T x."""
    form, alpha = _T if transpose else _N, lib[_ZERO + sign]
    _fortran(lib[_TRSM], (_R, _L, form, _N, x[2], x[1], alpha, r[0], r[3], x[0], x[3]))


@kernel
def potrf(lib: Library, a: Matrix, sign: int) -> None:
    """Overwrite a with the r for which r^T r = sign a."""
    info = np.zeros(1, _INTEGER)
    if sign < 0:  # a product over no terms, which leaves just the scaling
        none, minus = np.int32(0), lib[_ZERO - 1]
        _fortran(lib[_SYRK], (_L, _N, a[1], none, minus, a[0], a[3], minus, a[0], a[3]))
    _fortran(lib[_POTRF], (_L, a[1], a[0], a[3], info.ctypes.data))
    if info[0]:
        raise ArithmeticError("A pivot has the wrong sign.")
