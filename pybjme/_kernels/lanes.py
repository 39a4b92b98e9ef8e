"""A Numba type for WIDTH numbers that are worked on at once, one respondent a lane.

Numba does not vectorise a loop that calls exp or log, and gives up silently on loops that touch
many arrays. `Lanes` is an LLVM vector, so arithmetic on it always becomes vector instructions, of
whatever width the processor has. Kernels read like scalar code. A scalar operand is broadcast in
the lanes' own precision, so one source serves float32 and float64.

The functions here exist only inside compiled code. Most are Numba intrinsics: the Python function
gets the typing context and the *types* of the arguments, and returns a signature together with a
function `emit(context, builder, signature, args)` that writes the LLVM instructions. Its docstring
describes the call as a kernel makes it, without the first argument.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
# The length of the table in `pick`: as many entries as one instruction can choose among on AVX2.
PICKED_FROM = 8

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of a vector of WIDTH values, all of the scalar type `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to represent `Lanes` as an LLVM vector of WIDTH elements."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


_MASK = Lanes(types.boolean)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Emit code that turns `value`, of Numba type `source`, into lanes of the type `target`.

    A scalar is cast and copied into every lane. Lanes of another type must hold signed integers,
    and are converted to floating point. Lanes of the target's type are returned as they are.
    """
    vector = context.get_value_type(target)
    if isinstance(source, Lanes):
        return value if source == target else builder.sitofp(value, vector)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(vector(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _first_lanes_type(*operands: Any) -> Lanes | None:
    """Return the first of these Numba types that is a `Lanes`, or None if there is none."""
    return next((operand for operand in operands if isinstance(operand, Lanes)), None)


def _define_operator(function: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    """Teach Numba the binary operator `function` where at least one operand is `Lanes`.

    Both operands are converted to the type of the first that is lanes, and `emit(builder, left,
    right)` writes the instruction. The result has that type too, unless `result` gives another.
    """

    @type_callable(function)
    def _(context: Any) -> Any:
        def result_type(left: Any, right: Any) -> Lanes | None:
            lanes = _first_lanes_type(left, right)
            if lanes is None or result is None:
                return lanes
            return result

        return result_type

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _first_lanes_type(*signature.args)
        assert lanes is not None
        operands = [
            _convert(context, builder, value, source, lanes)
            for value, source in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    for scalar in (types.Number, types.Boolean):
        lower_builtin(function, Lanes, scalar)(lower)
        lower_builtin(function, scalar, Lanes)(lower)
    lower_builtin(function, Lanes, Lanes)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    """Return a function that emits the LLVM instruction `name`, such as fadd, on two vectors."""
    # Fused multiply-add is allowed, but no reordering: sums must not depend on the compiler.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, "i" + _name), _arithmetic(_instruction))
_define_operator(operator.eq, lambda builder, *pair: builder.fcmp_ordered("==", *pair), _MASK)


def _extreme(symbol: str) -> Any:
    """Build the intrinsic for the lane-wise minimum (`symbol` "<") or maximum (">") of x and y.

    x must be lanes, and y may be lanes or a scalar. Where either is NaN, the result is y.
    """

    def extreme(typing: Any, x: Any, y: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            left = args[0]
            right = _convert(context, builder, args[1], y, x)
            return builder.select(builder.fcmp_ordered(symbol, left, right), left, right)

        return x(x, y), emit

    return intrinsic(extreme)


minimum, maximum = _extreme("<"), _extreme(">")


def _call_llvm(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    """Emit a call of `llvm.<name>` for the last argument's vector type, with result `returns`."""
    bits = 32 if isinstance(args[-1].type.element, ir.FloatType) else 64
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.{name}.v{WIDTH}f{bits}"
    )
    return builder.call(function, args)


def _elementwise(name: str) -> Any:
    """Build the intrinsic that applies LLVM's function `name`, such as sqrt, to every lane."""

    def typer(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, _, args: _call_llvm(
            builder, name, args[0].type, args[0]
        )

    typer.__name__ = name
    return intrinsic(typer)


sqrt, absolute = _elementwise("sqrt"), _elementwise("fabs")


@intrinsic
def broadcast(typing: Any, value: Any, like: Any) -> Any:
    """Convert a scalar or integer lanes to lanes in the precision of the array or lanes `like`."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _convert(context, builder, args[0], value, lanes)

    return lanes(value, like), emit


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Take `yes` in the lanes where `mask` is true and `no` elsewhere. One may be a scalar."""
    lanes = _first_lanes_type(yes, no)
    assert lanes is not None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if_true = _convert(context, builder, args[1], yes, lanes)
        if_false = _convert(context, builder, args[2], no, lanes)
        return builder.select(args[0], if_true, if_false)

    return lanes(mask, yes, no), emit


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """Add up the lanes of x in their own precision, and return the sum as a float64 scalar.

    The upper half is added to the lower until one lane is left, so the order of the sum is fixed.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value, size = args[0], WIDTH
        while size > 1:
            size //= 2
            indices = ir.VectorType(_INDEX, size)
            lower = builder.shuffle_vector(value, value, indices(list(range(size))))
            upper = builder.shuffle_vector(value, value, indices(list(range(size, 2 * size))))
            value = builder.fadd(lower, upper)
        scalar = builder.extract_element(value, _INDEX(0))
        return context.cast(builder, scalar, x.dtype, types.float64)

    return types.float64(x), emit


@intrinsic
def largest(typing: Any, x: Any) -> Any:
    """Return the largest value among the lanes of x, as a scalar."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _call_llvm(builder, "vector.reduce.fmax", args[0].type.element, args[0])

    return x.dtype(x), emit


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Emit the addresses of `array[row, column]`, where those three are the first of `args`.

    For a scalar column the list holds one pointer, to the vector of WIDTH elements that starts
    there. For lanes of column indices it holds WIDTH pointers, each to one element. The array must
    be C-contiguous, and no bounds are checked.
    """
    array_type, _, column_type = signature.args[:3]
    view = context.make_array(array_type)(context, builder, args[0])
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    row_length = builder.extract_value(view.shape, array_type.ndim - 1)
    row_start = builder.gep(view.data, [builder.mul(row, row_length)])
    if isinstance(column_type, Lanes):
        indices = (builder.extract_element(args[2], _INDEX(lane)) for lane in range(WIDTH))
        return [builder.gep(row_start, [index]) for index in indices]
    vector = context.get_value_type(Lanes(array_type.dtype))
    return [builder.bitcast(builder.gep(row_start, [args[2]]), vector.as_pointer())]


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Read `array[row, column:column + WIDTH]` as lanes, without checking the bounds.

    If `column` is lanes of indices, each lane reads `array[row, its index]`. The array must be
    C-contiguous. A vector has only row 0, and all axes but the last count as one axis of rows.
    """
    if array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        pointers = _pointers(context, builder, signature, args)
        if len(pointers) == 1:
            return builder.load(pointers[0], align=1, typ=vector)
        value = vector(ir.Undefined)
        for lane, pointer in enumerate(pointers):
            element = builder.load(pointer, typ=vector.element)
            value = builder.insert_element(value, element, _INDEX(lane))
        return value

    return Lanes(array.dtype)(array, row, column), emit


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write the lanes `value` to `array[row, column:column + WIDTH]`, with no check of bounds.

    If `column` is lanes of indices, each lane writes `array[row, its index]`. The array must be
    C-contiguous and have the precision of `value`.
    """
    if array.layout != "C" or value != Lanes(array.dtype):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args)
        if len(pointers) == 1:
            builder.store(args[3], pointers[0], align=1)
        else:
            for lane, pointer in enumerate(pointers):
                builder.store(builder.extract_element(args[3], _INDEX(lane)), pointer)

    return types.void(array, row, column, value), emit


@intrinsic
def pick(typing: Any, array: Any, row: Any, first: Any, numbers: Any) -> Any:
    """Look up `array[row, first + numbers % PICKED_FROM]` in every lane.

    `numbers` are floating-point lanes that hold whole numbers. The PICKED_FROM entries from `first`
    on are loaded once and permuted in a register, so all of them must exist.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(array.dtype), PICKED_FROM)
        index_vector = ir.VectorType(_INDEX, PICKED_FROM)
        address = _pointers(context, builder, signature, args)[0]
        table = builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)
        modulo_mask = index_vector([PICKED_FROM - 1] * PICKED_FROM)
        halves = []
        # LLVM makes one permutation of each half, where the processor has such an instruction.
        for start in (0, PICKED_FROM):
            half_lanes = index_vector(list(range(start, start + PICKED_FROM)))
            half_numbers = builder.shuffle_vector(args[3], args[3], half_lanes)
            indices = builder.and_(builder.fptosi(half_numbers, index_vector), modulo_mask)
            half = vector(ir.Undefined)
            for lane in map(_INDEX, range(PICKED_FROM)):
                entry = builder.extract_element(table, builder.extract_element(indices, lane))
                half = builder.insert_element(half, entry, lane)
            halves.append(half)
        return builder.shuffle_vector(*halves, ir.VectorType(_INDEX, WIDTH)(list(range(WIDTH))))

    return Lanes(array.dtype)(array, row, first, numbers), emit


def _float_format(x: Lanes) -> tuple[Any, Callable[[int], Any], int, int]:
    """Describe the IEEE 754 format of the floating-point lanes type x, for work on its bits.

    Returns the LLVM integer vector type of the same size, a function that makes a constant of that
    type with one value in all lanes, the number of mantissa bits, and the bias of the exponent.
    """
    integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), WIDTH)
    mantissa, bias = (23, 127) if x.dtype.bitwidth == 32 else (52, 1023)
    return integers, lambda value: integers([value] * WIDTH), mantissa, bias


@intrinsic
def nearest_powers(typing: Any, x: Any) -> Any:
    """Return (n, 2ⁿ, 2⁻ⁿ) as lanes, where n is the whole number nearest to x.

    The powers are built from their exponent bits, so both must be normal floating-point numbers.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        # This sum has no bits left for a fraction, and its last ones are the exponent of 2ⁿ.
        offset = args[0].type([1.5 * 2**mantissa + bias] * WIDTH)
        rounded = builder.fadd(args[0], offset, flags=("contract",))
        power_bits = builder.shl(builder.bitcast(rounded, integers), constant(mantissa))
        inverse_bits = builder.sub(constant(2 * bias << mantissa), power_bits)
        powers = [builder.bitcast(bits, args[0].type) for bits in (power_bits, inverse_bits)]
        nearest = builder.fsub(rounded, offset)
        return context.make_tuple(builder, signature.return_type, [nearest, *powers])

    return types.UniTuple(x, 3)(x), emit


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """Return ⌊log₂ x⌋ as floating-point lanes, read from the exponent bits of a positive x."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        biased = builder.lshr(builder.bitcast(args[0], integers), constant(mantissa))
        whole = builder.trunc(builder.sub(biased, constant(bias)), ir.VectorType(_INDEX, WIDTH))
        return builder.sitofp(whole, args[0].type)

    return x(x), emit


@intrinsic
def significand(typing: Any, x: Any) -> Any:
    """Return x / 2^⌊log₂ x⌋, which lies in [1, 2), by resetting a positive x's exponent bits."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        bits = builder.and_(builder.bitcast(args[0], integers), constant((1 << mantissa) - 1))
        return builder.bitcast(builder.or_(bits, constant(bias << mantissa)), args[0].type)

    return x(x), emit
