"""A vector of WIDTH 16-bit integers, as a value in compiled kernels.

numba widens all integer arithmetic to 64 bits, and its loop vectoriser wastes short loops. These
are LLVM's generic vector operations, which it lowers to whatever the processor has: one AVX-512
instruction, two of AVX2, four of NEON or SSE2. `+ - * ^ | >>` work element by element, and wrap.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 32
_ELEMENT = ir.IntType(16)
_VECTOR = ir.VectorType(_ELEMENT, WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"int16x{WIDTH}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _operation(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    return result(*arguments), lambda context, builder, _, values: emit(builder, *values)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _holds_int16(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.int16 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + WIDTH]`, unchecked."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=2)

    return (_vector(array, types.intp), emit) if _holds_int16(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index : index + WIDTH] = vector`, unchecked."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=2)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _vector), emit) if _holds_int16(array) else None


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """`number` in every element."""

    def emit(builder: Any, value: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(None), builder.trunc(value, _ELEMENT), index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))

    return _operation(_vector, (types.intp,), emit)


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.abs.v{WIDTH}i16", _VECTOR, value, ir.IntType(1)(0))

    return _operation(_vector, (_vector,), emit)


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the elements where a < b, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.icmp_signed("<", a, b), then, otherwise)

    return _operation(_vector, (_vector,) * 4, emit)


@intrinsic
def reduce_add(_: Any, vector: Any) -> Any:
    """The sum of the elements, which does not wrap."""

    def emit(builder: Any, value: Any) -> Any:
        wide = builder.sext(value, ir.VectorType(ir.IntType(32), WIDTH))
        return _call(builder, f"llvm.vector.reduce.add.v{WIDTH}i32", ir.IntType(32), wide)

    return _operation(types.int32, (_vector,), emit)


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _operation(_vector, (_vector, _vector), emit))


def _llvm_binary(name: str) -> Any:
    return _binary(lambda builder, a, b: _call(builder, f"llvm.{name}.v{WIDTH}i16", _VECTOR, a, b))


minimum, maximum = _llvm_binary("smin"), _llvm_binary("smax")
saturating_sub = _llvm_binary("usub.sat")  # max(a - b, 0), for a and b that are not negative


def _define_operator(function: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _vector else None)


_define_operator(operator.add, "add")
_define_operator(operator.sub, "sub")
_define_operator(operator.mul, "mul")
_define_operator(operator.xor, "xor")
_define_operator(operator.or_, "or_")
_define_operator(operator.rshift, "ashr")
