"""Processor instructions for kernels, which numba does not offer.

Each public function has a plain body for calls from Python, and an overload for calls from kernels.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

__all__: list[str] = []


def prefetch(array: NDArray[Any], row: int) -> None:
    """Start to load a row of an array into the processor's cache. The row need not exist."""


def bit_length(number: int) -> int:
    """Return the number of binary digits in a number that is not negative."""
    return number.bit_length()


def shift(array: NDArray[Any], start: int, stop: int, by: int) -> None:
    """Copy `array[start:stop]` to `by` places further on, or back if `by` is negative.

    The array must be contiguous. The source and the target may overlap.
    """
    array[start + by : stop + by] = array[start:stop]


def _address(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    """Generate the address of a row of an array, with no check of its bounds."""
    fields = context.make_array(array_type)(context, builder, array)
    offset = builder.mul(row, builder.extract_value(fields.strides, 0))
    return builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        address = _address(context, builder, array, *arguments)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data

    return types.void(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _bit_length(_: Any, number: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.sub(cgutils.intp_t(64), builder.ctlz(arguments[0], cgutils.false_bit))

    return types.int64(types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _move(_: Any, array: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        cells, *rows, count = arguments
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        addresses = (_address(context, builder, array, cells, row) for row in rows)
        cgutils.raw_memmove(builder, *addresses, count, size)

    return types.void(array, types.int64, types.int64, types.int64), generate


_OPTIONS = {"jit_options": {"_nrt": False}, "strict": False, "inline": "always"}
overload(prefetch, **_OPTIONS)(lambda array, row: lambda array, row: _prefetch(array, row))
overload(bit_length, **_OPTIONS)(lambda number: lambda number: _bit_length(number))
overload(shift, **_OPTIONS)(
    lambda array, start, stop, by: (
        lambda array, start, stop, by: _move(array, start + by, start, max(0, stop - start))
    )
)
