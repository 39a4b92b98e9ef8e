"""A Numba type for WIDTH numbers that are worked on at once, one respondent a lane.

Numba does not vectorise a loop that calls exp or log, and gives up silently on loops that touch
many arrays. `Lanes` is an LLVM vector, so arithmetic on it always becomes vector instructions, of
whatever width the processor has. Kernels read like scalar code. A scalar operand is broadcast in
the lanes' own precision, so one source serves float32 and float64.

The functions here exist only inside compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
PICKED_FROM = 8  # entries: as many as one instruction can choose among on AVX2

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """WIDTH values of one scalar type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


_MASK = Lanes(types.boolean)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Broadcast a scalar, or turn integer lanes into floating ones."""
    vector = context.get_value_type(target)
    if isinstance(source, Lanes):
        return value if source == target else builder.sitofp(value, vector)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(vector(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _lanes_among(*operands: Any) -> Lanes | None:
    return next((operand for operand in operands if isinstance(operand, Lanes)), None)


def _define(function: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    """Give `function` a meaning where at least one of its two operands is Lanes."""

    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda left, right: (
            _lanes_among(left, right) and (result or _lanes_among(left, right))
        )

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _lanes_among(*signature.args)
        assert lanes is not None
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, v, t, lanes) for v, t in pairs))

    for scalar in (types.Number, types.Boolean):
        lower_builtin(function, Lanes, scalar)(lower)
        lower_builtin(function, scalar, Lanes)(lower)
    lower_builtin(function, Lanes, Lanes)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fused multiply-add is allowed, but no reordering: sums must not depend on the compiler.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), _arithmetic(_instruction))
_define(operator.eq, lambda builder, *pair: builder.fcmp_ordered("==", *pair), _MASK)


def _extreme(symbol: str) -> Any:
    def extreme(typing: Any, x: Any, y: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            left, right = args[0], _convert(context, builder, args[1], y, x)
            return builder.select(builder.fcmp_ordered(symbol, left, right), left, right)

        return x(x, y), emit

    return intrinsic(extreme)


minimum, maximum = _extreme("<"), _extreme(">")  # of lanes, and then lanes or a scalar


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    """Call the LLVM intrinsic `name` for the vector type of the last argument."""
    bits = 32 if isinstance(args[-1].type.element, ir.FloatType) else 64
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.{name}.v{WIDTH}f{bits}"
    )
    return builder.call(function, args)


def _elementwise(name: str) -> Any:
    def typer(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, _, args: _call(builder, name, args[0].type, args[0])

    typer.__name__ = name
    return intrinsic(typer)


sqrt, absolute = _elementwise("sqrt"), _elementwise("fabs")


@intrinsic
def broadcast(typing: Any, value: Any, like: Any) -> Any:
    """A scalar or integer lanes, as lanes in the precision of the array or lanes `like`."""
    lanes = Lanes(like.dtype)
    return lanes(value, like), lambda c, b, _, args: _convert(c, b, args[0], value, lanes)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""
    lanes = _lanes_among(yes, no)
    assert lanes is not None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        chosen = _convert(context, builder, args[1], yes, lanes)
        return builder.select(args[0], chosen, _convert(context, builder, args[2], no, lanes))

    return lanes(mask, yes, no), emit


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, by halves, as float64."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value, size = args[0], WIDTH
        while size > 1:
            size //= 2
            picks = (ir.VectorType(_INDEX, size)(list(range(s, s + size))) for s in (0, size))
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        scalar = builder.extract_element(value, _INDEX(0))
        return context.cast(builder, scalar, x.dtype, types.float64)

    return types.float64(x), emit


@intrinsic
def largest(typing: Any, x: Any) -> Any:
    """The largest of the lanes."""
    return x.dtype(x), lambda c, b, _, a: _call(b, "vector.reduce.fmax", a[0].type.element, a[0])


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Addresses in a row: one of a whole vector for an offset, one a lane for lanes of indices."""
    array, _, at = signature.args[:3]
    view = context.make_array(array)(context, builder, args[0])
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    columns = builder.extract_value(view.shape, array.ndim - 1)
    first = builder.gep(view.data, [builder.mul(row, columns)])
    if isinstance(at, Lanes):
        indices = (builder.extract_element(args[2], _INDEX(lane)) for lane in range(WIDTH))
        return [builder.gep(first, [index]) for index in indices]
    vector = context.get_value_type(Lanes(array.dtype))
    return [builder.bitcast(builder.gep(first, [args[2]]), vector.as_pointer())]


@intrinsic
def load(typing: Any, array: Any, row: Any, at: Any) -> Any:
    """`array[row, at:at + WIDTH]`, or `array[row, at]` for lanes of indices. A vector is row 0."""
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

    return Lanes(array.dtype)(array, row, at), emit


@intrinsic
def store(typing: Any, array: Any, row: Any, at: Any, value: Any) -> Any:
    """Write where `load` reads."""
    if array.layout != "C" or value != Lanes(array.dtype):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args)
        if len(pointers) == 1:
            builder.store(args[3], pointers[0], align=1)
        else:
            for lane, pointer in enumerate(pointers):
                builder.store(builder.extract_element(args[3], _INDEX(lane)), pointer)

    return types.void(array, row, at, value), emit


@intrinsic
def pick(typing: Any, array: Any, row: Any, first: Any, numbers: Any) -> Any:
    """`array[row, first + numbers % PICKED_FROM]`, for lanes of whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        some, element = range(PICKED_FROM), context.get_value_type(array.dtype)
        vector, indices = ir.VectorType(element, len(some)), ir.VectorType(_INDEX, len(some))
        pointer = builder.bitcast(
            _pointers(context, builder, signature, args)[0], vector.as_pointer()
        )
        table, halves = builder.load(pointer, align=1, typ=vector), []
        # LLVM makes one permutation of this, where the processor has such an instruction.
        for start in (0, len(some)):
            own = builder.shuffle_vector(args[3], args[3], indices([start + n for n in some]))
            own = builder.and_(builder.fptosi(own, indices), indices([some[-1]] * len(some)))
            half = vector(ir.Undefined)
            for lane in map(_INDEX, some):
                entry = builder.extract_element(table, builder.extract_element(own, lane))
                half = builder.insert_element(half, entry, lane)
            halves.append(half)
        return builder.shuffle_vector(*halves, ir.VectorType(_INDEX, WIDTH)(list(range(WIDTH))))

    return Lanes(array.dtype)(array, row, first, numbers), emit


def _float_format(x: Lanes) -> tuple[Any, Callable[[int], Any], int, int]:
    """The integer vector of x's size, a maker of its constants, the mantissa bits and the bias."""
    integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), WIDTH)
    mantissa, bias = (23, 127) if x.dtype.bitwidth == 32 else (52, 1023)
    return integers, lambda value: integers([value] * WIDTH), mantissa, bias


@intrinsic
def nearest_powers(typing: Any, x: Any) -> Any:
    """The whole number n that is nearest to x, and 2ⁿ and 2⁻ⁿ. Both must be normal numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        # This sum has no bits left for a fraction, and its last ones are the exponent of 2ⁿ.
        offset = args[0].type([1.5 * 2**mantissa + bias] * WIDTH)
        rounded = builder.fadd(args[0], offset, flags=("contract",))
        up = builder.shl(builder.bitcast(rounded, integers), constant(mantissa))
        down = builder.sub(constant(2 * bias << mantissa), up)
        powers = [builder.bitcast(bits, args[0].type) for bits in (up, down)]
        whole = builder.fsub(rounded, offset)
        return context.make_tuple(builder, signature.return_type, [whole, *powers])

    return types.UniTuple(x, 3)(x), emit


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """⌊log₂ x⌋ for positive x, read from the exponent bits."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        biased = builder.lshr(builder.bitcast(args[0], integers), constant(mantissa))
        whole = builder.trunc(builder.sub(biased, constant(bias)), ir.VectorType(_INDEX, WIDTH))
        return builder.sitofp(whole, args[0].type)

    return x(x), emit


@intrinsic
def significand(typing: Any, x: Any) -> Any:
    """X / 2^⌊log₂ x⌋ for positive x, by replacing the exponent bits."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, constant, mantissa, bias = _float_format(x)
        bits = builder.and_(builder.bitcast(args[0], integers), constant((1 << mantissa) - 1))
        return builder.bitcast(builder.or_(bits, constant(bias << mantissa)), args[0].type)

    return x(x), emit
