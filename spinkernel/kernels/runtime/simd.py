"""Explicit SIMD for numba: a vector of samples that computes like one float.

The auto-vectoriser keeps a loop's state in memory and gives up without a word. A ``Lanes``
value is an LLVM vector, so it stays in registers and is split to fit whatever the processor
has. Nothing is reordered or fused unless the source says ``fma``, so a sample's result does
not depend on its lane, its neighbours or the vector width.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from .shortcuts import declare

# Annotations for kernel code; numba infers the real types.
Vector = Any
Rows = Any


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every processor
        return ""


NARROW = 8
_CHOSEN = getattr(config, "CPU_FEATURES", None)  # NUMBA_CPU_FEATURES
_FEATURES = _host_features() if _CHOSEN is None else _CHOSEN
# Two registers a variable: enough independent work to hide the FMA latency, and no spills.
WIDE = 16 if "+avx512f" in _FEATURES else 8
REGISTER = WIDE // 2
# LLVM makes a masked store of `row = where(..., new, row)`, which AVX2 does very slowly on AMD.
_AVOIDS_MASKS = "+avx2" in _FEATURES and "+avx512f" not in _FEATURES

_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_CACHE_LINE = 64


class Lanes(types.Type):
    """The numba type of ``width`` float64 values."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


class LaneRows(types.Type):
    """The numba type of a pointer to ``Lanes``: ``rows[i]`` is a vector, ``rows + i`` moves."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"LaneRows{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.width))


@register_model(LaneRows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LaneRows) -> None:
        super().__init__(manager, kind, _DOUBLE.as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(ir.VectorType(_DOUBLE, width), ir.Undefined)
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, width), None))


def _elementwise(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba ``function`` on vectors, with plain numbers broadcast."""

    def result(kinds: tuple[Any, ...]) -> Lanes | None:
        vectors = {kind for kind in kinds if isinstance(kind, Lanes)}
        numeric = all(isinstance(kind, Lanes | types.Float | types.Integer) for kind in kinds)
        return vectors.pop() if numeric and len(vectors) == 1 else None

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        width = call.return_type.width
        pairs = zip(values, call.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, width) for pair in pairs))

    declare(function, arity, result)
    for mask in range(1, 2**arity):
        kinds = [Lanes if mask >> place & 1 else types.Number for place in range(arity)]
        lower_builtin(function, *kinds)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        full_name = f"{name}.v{kind.count}f64"
        declared = builder.module.globals.get(full_name) or ir.Function(
            builder.module, ir.FunctionType(kind, [kind] * len(values)), full_name
        )
        return builder.call(declared, values)

    return emit


def _vector_function(
    name: str, arity: int, emit: Callable[..., Any], plain: Callable[..., Any]
) -> Callable[..., Vector]:
    """Outside a kernel it is ``plain``, so that one formula serves lanes and NumPy's arrays."""

    def function(*values: Vector) -> Vector:
        return plain(*values)

    function.__name__ = function.__qualname__ = name
    _elementwise(function, arity, emit)
    return function


def _emit_where_positive(builder: Any, test: Any, chosen: Any, otherwise: Any) -> Any:
    positive = builder.fcmp_ordered(">", test, ir.Constant(test.type, None))
    selected = builder.select(positive, chosen, otherwise)
    return _llvm("llvm.arithmetic.fence")(builder, selected) if _AVOIDS_MASKS else selected


def _emit_larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)  # b if either is NaN


for _operators, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
):
    for _operator in _operators:
        _elementwise(_operator, 2, _emit)
_elementwise(operator.neg, 1, ir.IRBuilder.fneg)
_elementwise(abs, 1, _llvm("llvm.fabs"))

fma = _vector_function("fma", 3, _llvm("llvm.fma"), lambda a, b, c: a * b + c)
sqrt = _vector_function("sqrt", 1, _llvm("llvm.sqrt"), np.sqrt)
rint = _vector_function("rint", 1, _llvm("llvm.rint"), np.rint)
where_positive = _vector_function(
    "where_positive", 3, _emit_where_positive, lambda test, a, b: np.where(test > 0, a, b)
)
larger = _vector_function("larger", 2, _emit_larger, np.maximum)


def in_numpy(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let the decorated function serve in kernels, and ``plain`` stand for it outside them."""

    def join(on_lanes: Callable[..., Any]) -> Callable[..., Any]:
        options: Any = {"forceinline": True, "error_model": "numpy"}
        overload(plain, jit_options=options, strict=False)(lambda *_: on_lanes)
        return plain

    return join


def _row_address(context: Any, builder: Any, call: Any, values: Any) -> Any:
    row = context.cast(builder, values[1], call.args[1], types.intp)
    return builder.gep(values[0], [builder.mul(row, row.type(call.args[0].width))])


def _row_pointer(context: Any, builder: Any, call: Any, values: Any) -> Any:
    vector = ir.VectorType(_DOUBLE, call.args[0].width)
    return builder.bitcast(_row_address(context, builder, call, values), vector.as_pointer())


def _alignment(call: Any) -> int:
    return min(_CACHE_LINE, 8 * call.args[0].width)


def _row_operation(
    function: Callable[..., Any], arity: int, result: Callable[[LaneRows], Any]
) -> None:
    def typer(kinds: tuple[Any, ...]) -> Any:
        is_row = isinstance(kinds[0], LaneRows) and isinstance(kinds[1], types.Integer)
        return result(kinds[0]) if is_row else None

    declare(function, arity, typer)


_row_operation(operator.add, 2, lambda rows: rows)
_row_operation(operator.getitem, 2, lambda rows: Lanes(rows.width))
_row_operation(operator.setitem, 3, lambda rows: types.none)
lower_builtin(operator.add, LaneRows, types.Integer)(_row_address)


@lower_builtin(operator.getitem, LaneRows, types.Integer)
def _load_row(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.load(_row_pointer(context, builder, call, values), align=_alignment(call))


@lower_builtin(operator.setitem, LaneRows, types.Integer, types.Any)
def _store_row(context: Any, builder: Any, call: Any, values: Any) -> Any:
    vector = _broadcast(context, builder, values[2], call.args[2], call.args[0].width)
    builder.store(vector, _row_pointer(context, builder, call, values), align=_alignment(call))
    return context.get_dummy_value()


def _intrinsic(typer: Callable[..., Any], literal: bool = False) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=literal)(typer))


@partial(_intrinsic, literal=True)
def allocate(_: Any, count: Any, width: Any) -> Any:
    """Aligned, uninitialised room for ``count`` vectors. The caller must ``release`` it."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        rows = context.cast(builder, values[0], count, types.intp)
        size = builder.mul(rows, rows.type(8 * width.literal_value))
        size = builder.add(size, size.type(_CACHE_LINE))
        owner = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
        # The line before the rows remembers their owner for `release`.
        header = context.nrt.meminfo_data(builder, owner)
        builder.store(owner, builder.bitcast(header, owner.type.as_pointer()))
        return builder.bitcast(builder.gep(header, [_INDEX(_CACHE_LINE)]), _DOUBLE.as_pointer())

    return LaneRows(width.literal_value)(count, width), emit


@_intrinsic
def release(_: Any, rows: Any) -> Any:
    """Free what ``allocate`` returned."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        header = builder.gep(values[0], [_INDEX(-_CACHE_LINE // 8)])
        owner = builder.load(builder.bitcast(header, ir.IntType(8).as_pointer().as_pointer()))
        context.nrt.decref(builder, types.MemInfoPointer(types.voidptr), owner)
        return context.get_dummy_value()

    return types.none(rows), emit


@_intrinsic
def lane(_: Any, rows: Any, row: Any, index: Any) -> Any:
    """One sample's value in ``rows[row]``."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.load(builder.gep(_row_address(context, builder, call, values), [values[2]]))

    return types.float64(rows, row, types.intp), emit


@_intrinsic
def set_lane(_: Any, rows: Any, row: Any, index: Any, value: Any) -> Any:
    """Set one sample's value in ``rows[row]``."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = builder.gep(_row_address(context, builder, call, values), [values[2]])
        builder.store(values[3], address)
        return context.get_dummy_value()

    return types.none(rows, row, types.intp, types.float64), emit


def _cell_address(context: Any, builder: Any, kind: Any, table: Any, place: Any) -> Any:
    array = context.make_array(kind)(context, builder, table)
    row = builder.mul(place[0], builder.extract_value(array.shape, 1))
    return builder.gep(array.data, [builder.add(row, place[1])])


@_intrinsic
def columns_at(_: Any, like: Any, table: Any, row: Any, first: Any) -> Any:
    """A vector as wide as those of ``like``, from ``table[row, first]`` on."""
    if table.layout != "C":
        return None

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _cell_address(context, builder, table, values[1], values[2:])
        vector = ir.VectorType(_DOUBLE, like.width)
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=8)

    return Lanes(like.width)(like, table, types.intp, types.intp), emit


@_intrinsic
def prefetch(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Start to bring ``table[row, column]`` into the cache."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _cell_address(context, builder, table, values[0], values[1:])
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
        name = "llvm.prefetch.p0"
        declared = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        builder.call(declared, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, as data
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp), emit


@_intrinsic
def any_positive(_: Any, vector: Any) -> Any:
    """Whether any lane is above 0. A branch on it must leave each lane's own result the same."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        positive = builder.fcmp_ordered(">", values[0], ir.Constant(values[0].type, None))
        bits = builder.bitcast(positive, ir.IntType(vector.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector), emit


@partial(_intrinsic, literal=True)
def rows_of(_: Any, array: Any, width: Any) -> Any:
    """The memory of an array from ``aligned_rows``, as rows of vectors."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return LaneRows(width.literal_value)(array, width), emit


def aligned_rows(shape: tuple[int, ...], width: int) -> Any:
    """An uninitialised array of ``(*shape, width)``, which a kernel can use through ``rows_of``."""
    size = math.prod(shape) * width
    room = np.empty(size + _CACHE_LINE // 8)
    start = -room.ctypes.data % _CACHE_LINE // 8 if size else 0
    return room[start : start + size].reshape(*shape, width)


@_intrinsic
def reload_rows(_: Any) -> Any:
    """Stop the compiler from hoisting row loads out of a loop.

    Hoisted constants crowd the state out of the registers and land on an unaligned stack. Left
    in their rows, they are free memory operands.
    """

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), emit
