"""Eight doubles as one value in compiled code.

The solver's rows are short, and each is a sum of many products. The compiler's own vectoriser spends more on entering
such a loop than in it; with these few operations the sum stays in a register. LLVM lowers them for any processor.
Solving is 1.4 to 1.7 times as fast as with the best plain loop (`python -m benchmarks low_level`).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

PACK = 8
_VECTOR = ir.VectorType(ir.DoubleType(), PACK)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("lobtactic_pack")


_pack = _PackType()
register_model(_PackType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index : index + PACK]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _pack(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _pack), generate


@intrinsic
def repeat(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), PACK), None))

    return _pack(types.float64), generate


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(
            get_or_insert_function(builder.module, function_type, f"llvm.fmuladd.v{PACK}f64"), arguments
        )

    return _pack(_pack, _pack, _pack), generate
