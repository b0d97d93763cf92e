"""Asks the processor to load memory into its cache before a kernel needs it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from models.arrays import Records
from models.jit.compiler import inline_kernel

CACHE_LINE_BYTES = 64


def _hint_typed(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The level 2 cache can have more loads in progress than level 1.
        to_read, into_level_2, as_data = word(0), word(2), word(1)
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(hint, [pointer, to_read, into_level_2, as_data])

    return types.void(types.intp), emit


_hint = intrinsic(_hint_typed)


@inline_kernel
def prefetch(records: Records, index: int, size: int, offset: int = 0) -> None:
    """Start loading `size` bytes of `records[index]`, from `offset`. This changes no result."""
    start = int(records.ctypes.data) + index * records.itemsize + offset
    for address in range(start - start % CACHE_LINE_BYTES, start + size, CACHE_LINE_BYTES):
        _hint(address)
