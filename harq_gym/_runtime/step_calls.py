"""How a kernel calls a problem's compiled step by its address. See `protocol.compiled_step`.

numba can pass a function to a kernel itself, but that costs more than a whole step of 256 lanes.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from harq_gym._runtime.compiling import inlined
from harq_gym._runtime.types import Array


class StepFailed(Exception):
    """Its inputs are still on the slate."""


@intrinsic
def _call(context: Any, address: Any, slate: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function_type = ir.FunctionType(ir.IntType(8), [data.type])
        return builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [data])

    return types.int8(address, slate), generate


@inlined
def take_step(address: int, slate: Array) -> None:
    """In a kernel: take the step whose inputs are on the slate."""
    if not _call(address, slate):
        raise StepFailed
