"""Making arrays inside kernels.

For `np.zeros`, Numba compiles three functions for each element type and number of axes. The
intrinsic here writes the few instructions straight into the kernel; see `lanes.py` on intrinsics.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def zeros(typing: Any, shape: Any, dtype: Any) -> Any:
    """Return a C-contiguous array of zeros, as `np.zeros` does. No length may be negative."""
    is_tuple = isinstance(shape, types.BaseTuple)
    length_types = tuple(shape) if is_tuple else (shape,)
    array_type = types.Array(dtype.dtype, len(length_types), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = cgutils.unpack_tuple(builder, args[0]) if is_tuple else [args[0]]
        lengths = [
            context.cast(builder, length, length_type, types.intp)
            for length, length_type in zip(given, length_types, strict=True)
        ]
        element = context.get_data_type(array_type.dtype)
        itemsize = context.get_constant(types.intp, context.get_abi_sizeof(element))
        n_bytes, strides = itemsize, []
        for length in reversed(lengths):
            strides.append(n_bytes)
            n_bytes = builder.mul(n_bytes, length)
        alignment = context.get_preferred_array_alignment(array_type.dtype)
        memory = context.nrt.meminfo_alloc_aligned(builder, n_bytes, alignment)  # or MemoryError
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, n_bytes, 0)
        array = context.make_array(array_type)(context, builder)
        first = builder.bitcast(data, element.as_pointer())
        context.populate_array(
            array,
            data=first,
            shape=lengths,
            strides=strides[::-1],
            itemsize=itemsize,
            meminfo=memory,
        )
        return array._getvalue()  # noqa: SLF001 (as in Numba's guide to extensions)

    return array_type(shape, dtype), emit
