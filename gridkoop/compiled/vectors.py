"""`WIDTH` floats as one value, for use inside kernels.

A kernel reads and writes one array, so the compiler cannot tell that its runs do not overlap, and
its own vector loops spend longer on finding out than on the few numbers in a run.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gridkoop.compiled.opcodes import WIDTH

#: What a kernel annotates such a value with.
Vector = Any
_PACKED = ir.VectorType(ir.DoubleType(), WIDTH)


class _VectorType(numba.types.Type):  # type: ignore[misc]
    pass


_VECTOR = _VectorType("vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PACKED))


def _operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _VECTOR if a == b == _VECTOR else None)
    lower_builtin(symbol, _VECTOR, _VECTOR)(
        lambda _, builder, __, operands: getattr(builder, instruction)(
            *operands, flags=["contract"]
        )
    )


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")


def _function(name: str) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        full, kind = f"llvm.{name}.v{WIDTH}f64", ir.FunctionType(_PACKED, [_PACKED])
        known = builder.module.globals.get(full)
        return builder.call(known or ir.Function(builder.module, kind, full), operands)

    return intrinsic(lambda _, x: (_VECTOR(_VECTOR), generate))


def _choice(comparison: str, if_nan: bool) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        compare = builder.fcmp_unordered if if_nan else builder.fcmp_ordered
        return builder.select(compare(comparison, *operands[:2]), *operands[2:])

    return intrinsic(lambda _, a, b, then, otherwise: (_VECTOR(*[_VECTOR] * 4), generate))


sqrt, absolute, rounded = _function("sqrt"), _function("fabs"), _function("rint")
#: Each takes (a, b, then, otherwise), and compares as Python does.
if_less, if_unequal = _choice("<", if_nan=False), _choice("!=", if_nan=True)


def _pointer(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, operands[0]).data
    return builder.bitcast(builder.gep(data, [operands[1]]), _PACKED.as_pointer())


def _load(_typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, operands), align=8)

    return _VECTOR(array, numba.int64), generate


def _store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        builder.store(operands[2], _pointer(context, builder, signature, operands), align=8)

    return numba.void(array, numba.int64, _VECTOR), generate


def _splat(_typing: Any, number: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        vector = _PACKED(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, operands[0], ir.IntType(32)(lane))
        return vector

    return _VECTOR(numba.float64), generate


def _element(_typing: Any, vector: Any, lane: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        return builder.extract_element(*operands)

    return numba.float64(_VECTOR, numba.int64), generate


#: `load` and `store` take a contiguous array and an index, and check no bounds.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
element: Any = intrinsic(_element)
