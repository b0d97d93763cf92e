"""Asking the processor for memory before a kernel needs it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from models.arrays import Records
from models.jit import inline_kernel

LINE = 64  # bytes


def _hint_typed(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, into_every_cache, as_data = word(1), word(3), word(1)
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(hint, [pointer, for_writing, into_every_cache, as_data])

    return types.void(types.intp), emit


_hint = intrinsic(_hint_typed)


@inline_kernel
def prefetch(records: Records, index: int, size: int) -> None:
    """Start loading the first `size` bytes of one record. It changes no result."""
    start = int(records.ctypes.data) + index * records.itemsize
    for offset in range(0, size + LINE - 1, LINE):
        _hint(start + offset)
