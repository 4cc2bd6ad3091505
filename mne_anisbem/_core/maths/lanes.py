"""Sixteen single-precision numbers that compiled code treats as one.

numba unrolls a loop of sixteen steps and leaves it scalar. These become vector
instructions of whatever width the processor has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAGS = ("contract",)  # a product and a sum may fuse


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    """Read the numbers from a place on, counted through the whole array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, types.int64), generate) if _is_plain(array) else None


@intrinsic
def store(typing_context: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write what :func:`load` reads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    signature = types.void(array, types.int64, _LANES)
    return (signature, generate) if _is_plain(array) else None


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
        return builder.shuffle_vector(first, first, zeros)

    return _LANES(types.float32), generate


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """Add up the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = map(ir.IntType(32), range(WIDTH))
        sums = [builder.extract_element(values[0], k) for k in indices]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return sums[0]

    return types.float32(_LANES), generate


@intrinsic
def inverse_root(typing_context: Any, lanes: Any) -> Any:
    """Return one over the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{WIDTH}f32"
        root = cgutils.get_or_insert_function(builder.module, kind, name)
        found = builder.call(root, values, fastmath=("fast",))
        return builder.fdiv(_VECTOR([1.0] * WIDTH), found, flags=("fast",))

    return _LANES(_LANES), generate


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: _LANES if a == b == _LANES else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FLAGS)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def zeros(*shape: int) -> np.ndarray:
    """Make an array that starts on a cache line, so that no row straddles two."""
    size = int(np.prod(shape, dtype=np.int64))
    padded = np.zeros(size + WIDTH, np.float32)
    start = -padded.ctypes.data // 4 % WIDTH
    return padded[start : start + size].reshape(shape)
