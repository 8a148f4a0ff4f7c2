"""A hint to the processor, for kernels that visit the rows of a large table at random."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

AHEAD = 12  # rows: about as many loads as a core keeps in flight


def _prefetch_row(typing_context: Any, table: Any, row: Any) -> Any:
    """Start loading table[row]. A row outside the table does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        start = builder.bitcast(array.data, cgutils.voidptr_t)
        address = builder.gep(start, [builder.mul(index, builder.extract_value(array.strides, 0))])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [ir.IntType(32)] * 3)
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *(ir.IntType(32)(value) for value in (0, 3, 1))])  # to read, to keep, data
        return context.get_dummy_value()

    return types.none(table, row), generate


prefetch_row: Any = intrinsic(_prefetch_row)  # for kernels, as prefetch_row(table, row)
