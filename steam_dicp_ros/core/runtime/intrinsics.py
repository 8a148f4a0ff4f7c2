"""Instructions of the processor that kernels have no other way to ask for."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

AHEAD = 12  # rows: about as many loads as a core keeps in flight


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the row of a table, which are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.bitcast(array.data, cgutils.voidptr_t)
    return builder.gep(start, [builder.mul(index, builder.extract_value(array.strides, 0))])


def _prefetch_row(typing_context: Any, table: Any, row: Any) -> Any:
    """Start loading table[row]. A row outside the table does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _row_address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [ir.IntType(32)] * 3)
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *(ir.IntType(32)(value) for value in (0, 3, 1))])  # to read, to keep, data
        return context.get_dummy_value()

    return types.none(table, row), generate


def _add_to_row(typing_context: Any, table: Any, row: Any, values: Any) -> Any:
    """table[row, :len(values)] += values in one step, for a contiguous table and a tuple of its type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(table.dtype), len(values))
        address, vector = (
            builder.bitcast(_row_address(context, builder, signature, arguments), kind.as_pointer()),
            kind(None),
        )
        for index, value in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            vector = builder.insert_element(vector, value, ir.IntType(32)(index))
        builder.store(builder.fadd(builder.load(address, align=4), vector), address, align=4)
        return context.get_dummy_value()

    fits = table.layout == "C" and isinstance(values, types.UniTuple) and values.dtype == table.dtype
    return (types.none(table, row, values), generate) if fits else None


def _word_at(typing_context: Any, buffer: Any, offset: Any) -> Any:
    """The uint32 that starts at any byte of a contiguous uint8 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(start, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
        return builder.load(builder.bitcast(address, ir.IntType(32).as_pointer()), align=1)

    return (types.uint32(buffer, offset), generate) if buffer.layout == "C" and buffer.dtype == types.uint8 else None


def _lowest_set_bit(typing_context: Any, bits: Any) -> Any:
    """Its position, in an integer that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return bits(bits), generate


prefetch_row: Any = intrinsic(_prefetch_row)  # for kernels, as prefetch_row(table, row)
add_to_row: Any = intrinsic(_add_to_row)
word_at: Any = intrinsic(_word_at)
lowest_set_bit: Any = intrinsic(_lowest_set_bit)
