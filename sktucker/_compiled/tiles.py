"""One tile of a matrix product, summed in vector registers.

BLAS repacks both operands, which for a skinny product costs more than the arithmetic. And numba's
loops keep their sums in memory. So this one loop is written in LLVM's own terms, which it maps to
whatever vectors the processor has. Where numba cannot build that, the plain loops here are compiled
in its place.
"""

from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable
from numpy.typing import NDArray

# Six rows of eight fill twelve of AVX2's sixteen registers.
MOST_ROWS, COLUMNS = 6, 8
# How many bytes ahead each row is fetched.
_AHEAD = 192
_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), COLUMNS), ir.IntType(32)


class Strided(NamedTuple):
    """A matrix within a flat array: its first entry, and the steps to the next row and column."""

    values: NDArray[Any]
    start: int
    down: int
    across: int


def unlocked(array: NDArray[Any]) -> NDArray[Any]:
    """Type an array that is only read as any other, so that a read-only one compiles no more."""
    return array


@overload(unlocked)
def _compiled_unlocked(array):  # type: ignore[no-untyped-def]
    return lambda array: _retyped(array)


@intrinsic
def _retyped(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, array, arguments[0])
        return arguments[0]

    return array.copy(readonly=False)(array), emit


def multiply_tile(a: Strided, b: Strided, out: Strided, rows: int, depth: int, add: bool) -> None:
    """Set a tile to a @ b, or add that to it. Rows of ``b`` and ``out`` must be unbroken."""
    for i in range(rows):
        for j in range(COLUMNS):
            place = out.start + i * out.down + j
            out.values[place] = _entry(a, b, i, j, depth, out.values[place] if add else 0.0)


def deviate_tile(
    a: Strided, b: Strided, sums: Strided, squares: Strided, n: int, depth: int, step: int
) -> None:
    """Sum the deviations of ``n`` products, and their squares, over a tile of the most rows.

    Each ``a`` starts ``step`` entries after the last, and each ``b`` lies below the last. They
    deviate from what ``sums`` holds at first.
    """
    for i in range(MOST_ROWS):
        for j in range(COLUMNS):
            place, total, square = sums.start + i * sums.down + j, 0.0, 0.0
            for draw in range(n):
                left = Strided(a.values, a.start + draw * step, a.down, a.across)
                right = Strided(b.values, b.start + draw * depth * b.down, b.down, 1)
                gap = _entry(left, right, i, j, depth, -sums.values[place])
                total, square = total + gap, square + gap * gap
            sums.values[place] = total
            squares.values[squares.start + i * squares.down + j] = square


@register_jitable
def _entry(a: Strided, b: Strided, i: int, j: int, depth: int, total: float) -> float:
    """Add an entry of a @ b to a total, in double precision."""
    for k in range(depth):
        left = np.float64(a.values[a.start + i * a.down + k * a.across])
        total += left * b.values[b.start + k * b.down + j]
    return total


@cache
def vectors_can_be_built() -> bool:
    """Try the hand-written loops, which rest on parts of numba and LLVM that may change."""

    def both(matrix: Any) -> None:
        _tile(matrix, matrix, matrix, 1, 1, False)  # type: ignore[call-arg]
        _deviations(matrix, matrix, matrix, matrix, (1, 1, 1))

    try:
        njit((typeof(Strided(np.empty(0), 0, 0, 0)),))(both)
    except Exception:
        return False
    return True


@overload(deviate_tile, strict=False)
def _compiled_deviations(a, b, sums, squares, n, depth, step):  # type: ignore[no-untyped-def]
    if not vectors_can_be_built():
        return deviate_tile
    return lambda a, b, sums, squares, n, depth, step: _deviations(
        a, b, sums, squares, (n, depth, step)
    )


@intrinsic
def _deviations(_: Any, a: Any, b: Any, sums: Any, squares: Any, sizes: Any) -> Any:
    return types.void(a, b, sums, squares, types.UniTuple(types.intp, 3)), _emit_deviations


@overload(multiply_tile, strict=False)
def _compiled_tile(a, b, out, rows, depth, add):  # type: ignore[no-untyped-def]
    if not vectors_can_be_built():
        return multiply_tile
    return lambda a, b, out, rows, depth, add: _tile(a, b, out, rows, depth, add)


@intrinsic
def _tile(_: Any, a: Any, b: Any, out: Any, rows: Any, depth: Any, add: Any) -> Any:
    return types.void(a, b, out, types.intp, types.intp, types.boolean), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Write a loop for each number of rows, since registers cannot be indexed."""
    a, b, out = _operands(context, builder, signature, arguments[:3])
    n_rows, depth, add = arguments[3:]
    done = builder.append_basic_block()
    switch = builder.switch(n_rows, done)
    for height in range(1, MOST_ROWS + 1):
        switch.add_case(height, case := builder.append_basic_block())
        builder.position_at_end(case)
        totals = _registers(builder, depth.type, height)
        with builder.if_then(add):
            for row, total in totals:
                builder.store(out.load_row(row), total)
        _emit_loop(builder, a, b, totals, depth)
        out.store_rows(totals)
        builder.branch(done)
    builder.position_at_end(done)
    return context.get_dummy_value()


def _emit_deviations(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a, b, sums, squares = _operands(context, builder, signature, arguments[:4])
    n, depth, step = cgutils.unpack_tuple(builder, arguments[4])
    gaps, firsts, seconds = (_registers(builder, n.type, MOST_ROWS) for _ in range(3))
    origins = [builder.fneg(sums.load_row(row)) for row, _ in gaps]
    with cgutils.for_range(builder, n) as loop:
        for origin, (_, gap) in zip(origins, gaps, strict=True):
            builder.store(origin, gap)
        below = builder.mul(depth, b.down)
        _emit_loop(builder, a.moved(loop.index, step), b.moved(loop.index, below), gaps, depth)
        for (_, gap), (_, first), (_, second) in zip(gaps, firsts, seconds, strict=True):
            value = builder.load(gap)
            builder.store(builder.fadd(value, builder.load(first)), first)
            _add_product(builder, value, value, second)
    sums.store_rows(firsts)
    squares.store_rows(seconds)
    return context.get_dummy_value()


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list["_Operand"]:
    return [_Operand(context, builder, *pair) for pair in zip(signature.args, values, strict=False)]


def _registers(builder: Any, index: Any, height: int) -> list[tuple[Any, Any]]:
    """Return each row's number, and a vector of zeros for it."""
    return [(index(i), cgutils.alloca_once_value(builder, _VECTOR(None))) for i in range(height)]


def _emit_loop(builder: Any, a: Any, b: Any, totals: Any, depth: Any) -> None:
    with cgutils.for_range(builder, depth) as loop:
        body, k = builder.block, loop.index
        right = b.load_row(k)
        b.prefetch_row(k)
        for row, total in totals:
            _add_product(builder, a.repeat_entry(row, k), right, total)
    _forbid_unrolling(builder.module, body.terminator)


def _add_product(builder: Any, left: Any, right: Any, total: Any) -> None:
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{COLUMNS}f64"
    )
    builder.store(builder.call(fused, [left, right, builder.load(total)]), total)


def _forbid_unrolling(module: Any, back_edge: Any) -> None:
    """An unrolled loop takes longer to set up than a short one does to run."""
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    # A loop's node must be its own first operand.
    node = module.add_metadata([str(len(module.metadata)), option])
    node.operands = node, option
    back_edge.set_metadata("llvm.loop", node)


class _Operand:
    """Writes the instructions that read a `Strided`, of either precision, as doubles."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        values, start, self.down, self._across = cgutils.unpack_tuple(builder, value)
        self._builder, self._entry = builder, context.get_value_type(kind[0].dtype)
        self._first = builder.gep(
            context.make_array(kind[0])(context, builder, values).data, [start]
        )

    def moved(self, count: Any, step: Any) -> "_Operand":
        other = copy(self)
        other._first = self._builder.gep(self._first, [self._builder.mul(count, step)])
        return other

    def row_pointer(self, row: Any) -> Any:
        pointer = self._builder.gep(self._first, [self._builder.mul(row, self.down)])
        return self._builder.bitcast(pointer, ir.VectorType(self._entry, COLUMNS).as_pointer())

    def load_row(self, row: Any) -> Any:
        return self._widened(self._builder.load(self.row_pointer(row), align=4), _VECTOR)

    def store_rows(self, registers: Any) -> None:
        for row, vector in registers:
            self._builder.store(self._builder.load(vector), self.row_pointer(row), align=4)

    def prefetch_row(self, row: Any) -> None:
        """Ask for a later tile's part of a row. The processor cannot follow so many streams."""
        builder, byte = self._builder, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _LANE, _LANE, _LANE])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        ahead = builder.gep(builder.bitcast(self.row_pointer(row), byte), [_LANE(_AHEAD)])
        # For reading, into every level of the cache, of data.
        builder.call(prefetch, [ahead, _LANE(0), _LANE(3), _LANE(1)])

    def repeat_entry(self, row: Any, column: Any) -> Any:
        builder = self._builder
        place = builder.add(builder.mul(row, self.down), builder.mul(column, self._across))
        entry = self._widened(builder.load(builder.gep(self._first, [place])), _VECTOR.element)
        vector = builder.insert_element(_VECTOR(None), entry, _LANE(0))
        return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, COLUMNS)(None))

    def _widened(self, value: Any, kind: Any) -> Any:
        return value if value.type == kind else self._builder.fpext(value, kind)
