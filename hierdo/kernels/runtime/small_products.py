"""The product of small matrices, with no packing.

A tour is thousands of products of about ten rows and columns. OpenBLAS spends most of such a call
in taking a lock and copying its operands, and numba does not keep a tile of the result in vector
registers by itself. So this one loop is written as LLVM instructions.

A complex row is read as a real one of twice the length, and ``a b = Re(a) b + Im(a) (i b)``.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic

try:
    _FEATURES = vars(config)["CPU_FEATURES"]
    if _FEATURES is None:
        _FEATURES = codegen.get_host_cpu_features()
except (AttributeError, KeyError):  # numba no longer says what it compiles for.
    _FEATURES = ""
LANES = 8 if "+avx512f" in _FEATURES else 4 if "+avx2" in _FEATURES else 0
"""The width of the processor's vectors, or zero if it cannot load part of one: then BLAS serves."""

_NARROW, _WIDE, _LOW = (8, 1), (6, 2), (4, 2)
"""The heights of tiles, and their widths in vectors. Sixteen registers hold any of them."""
_PANEL = 72
"""The rows that meet all columns before the next are read, so that they stay in the cache."""


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    window, steps, bands = (cgutils.unpack_tuple(builder, values) for values in arguments[:3])
    first_matrix, last_matrix, top_row, bottom_row, left, right = window
    (n, k, row_step, inner_step, out_step), (row_band, column_band) = steps, bands
    alpha, a, b, beta, out = (
        builder.bitcast(
            context.make_array(kind)(context, builder, value).data, ir.DoubleType().as_pointer()
        )
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args[3:], arguments[3:], strict=True)
    )
    lanes, index = max(LANES, 2), ir.IntType(64)
    parts = 2 if isinstance(signature.args[-1].dtype, types.Complex) else 1
    left, right, n, row_step, inner_step, out_step = (
        builder.mul(size, index(parts)) for size in (left, right, n, row_step, inner_step, out_step)
    )
    vector, flags = ir.VectorType(ir.DoubleType(), lanes), ir.VectorType(ir.IntType(1), lanes)
    zeros, whole, alignment = vector([0.0] * lanes), flags([1] * lanes), ir.IntType(32)(8)
    masked = [vector.as_pointer(), alignment.type, flags]
    load, store = (
        cgutils.get_or_insert_function(
            builder.module, prototype, f"llvm.masked.{name}.v{lanes}f64.p0"
        )
        for name, prototype in (
            ("load", ir.FunctionType(vector, [*masked, vector])),
            ("store", ir.FunctionType(ir.VoidType(), [vector, *masked])),
        )
    )

    def splat(value: Any) -> Any:
        one = builder.insert_element(
            ir.VectorType(value.type, lanes)(None), value, ir.IntType(32)(0)
        )
        return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), lanes)(None))

    def address(array: Any, row: Any, column: Any) -> Any:
        offset = builder.add(builder.mul(row, n), column)
        return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

    def multiply_add(x: Any, y: Any, z: Any) -> Any:
        return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

    def times_i(x: Any) -> Any:
        order = [i - 1 if i % 2 else lanes + i + 1 for i in range(lanes)]
        return builder.shuffle_vector(
            x, builder.fneg(x), ir.VectorType(ir.IntType(32), lanes)(order)
        )

    def least(x: Any, y: Any) -> Any:
        return builder.select(builder.icmp_signed("<", x, y), x, y)

    def most(x: Any, y: Any) -> Any:
        return builder.select(builder.icmp_signed(">", x, y), x, y)

    last = builder.sub(bottom_row, index(1))
    offsets = ir.VectorType(index, lanes)(list(range(lanes)))

    def tiles(
        b: Any, out: Any, top: Any, bottom: Any, column: Any, height: int, vectors: int
    ) -> None:
        """The rows from ``top`` to ``bottom``, in the ``vectors * lanes`` columns from ``column``.

        A mask takes a register, and a masked store is slow on some processors. So a second vector
        overlaps the first where the columns run out, and only a lone one is ever cut short.
        """
        second = least(builder.add(column, index(lanes)), builder.sub(right, index(lanes)))
        columns, count = [column, second][:vectors], builder.sub(right, column)
        mask = builder.icmp_signed("<", offsets, splat(count)) if vectors == 1 else whole
        entry = builder.sdiv(column, index(parts))
        begin = most(builder.sub(entry, column_band), index(0))
        end = least(
            builder.add(builder.add(entry, index(vectors * lanes // parts)), column_band), k
        )
        sums = [[cgutils.alloca_once(builder, vector) for _ in columns] for _ in range(height)]
        with cgutils.for_range_slice(builder, top, bottom, index(height)) as (first, _):
            # A row past the end repeats the last.
            rows = [least(builder.add(first, index(i)), last) for i in range(height)]
            starts = [builder.gep(a, [builder.mul(row, row_step)]) for row in rows]
            low = most(builder.sub(first, row_band), begin)
            high = least(builder.add(builder.add(first, index(height)), row_band), end)
            for total in itertools.chain(*sums):
                builder.store(zeros, total)
            with cgutils.for_range(builder, high, start=low) as loop:
                rights = [
                    builder.call(load, [address(b, loop.index, c), alignment, mask, zeros])
                    for c in columns
                ]
                offset = builder.mul(loop.index, inner_step)
                for part in range(parts):
                    if part:
                        rights, offset = list(map(times_i, rights)), builder.add(offset, index(1))
                    for start, totals in zip(starts, sums, strict=True):
                        factor = splat(builder.load(builder.gep(start, [offset])))
                        for loaded, total in zip(rights, totals, strict=True):
                            builder.store(multiply_add(factor, loaded, builder.load(total)), total)
            places = [
                (address(out, row, c), total)
                for row, totals in zip(rows, sums, strict=True)
                for c, total in zip(columns, totals, strict=True)
            ]
            for _, total in places:
                builder.store(builder.fmul(splat(alpha), builder.load(total)), total)
            # All loads come first, as places may overlap.
            with builder.if_then(builder.fcmp_ordered("!=", beta, ir.DoubleType()(0.0))):
                for target, total in places:
                    old = builder.call(load, [target, alignment, mask, zeros])
                    builder.store(multiply_add(splat(beta), old, builder.load(total)), total)
            with builder.if_else(builder.icmp_signed(">=", count, index(lanes))) as branches:
                for branch, stored in zip(branches, (whole, mask), strict=True):
                    with branch:
                        for target, total in places:
                            builder.call(store, [builder.load(total), target, alignment, stored])

    # Tiles two vectors wide halve the loads. One vector serves a narrow band and an odd start.
    spanned = builder.sdiv(builder.add(builder.sub(right, left), index(lanes - 1)), index(lanes))
    is_narrow = builder.icmp_signed("<", column_band, index(lanes))
    lone = builder.select(
        is_narrow, builder.sub(spanned, index(2)), builder.and_(spanned, index(1))
    )
    lone = builder.select(builder.icmp_signed("<", spanned, index(2)), spanned, lone)
    middle = builder.add(left, builder.mul(lone, index(lanes)))
    with (
        cgutils.for_range_slice(builder, first_matrix, last_matrix, index(1)) as (i, _),
        cgutils.for_range_slice(builder, top_row, bottom_row, index(_PANEL)) as (top, _),
    ):
        source = builder.gep(b, [builder.mul(i, builder.mul(k, n))])
        target = builder.gep(out, [builder.mul(i, out_step)])
        bottom = least(builder.add(top, index(_PANEL)), bottom_row)
        # Low tiles take the last 1 to 4 rows, or the last 7 or 8, where a high one would idle.
        count = builder.srem(builder.sub(bottom, top), index(_WIDE[0]))
        rest = builder.extract_element(ir.VectorType(index, 6)([0, 7, 8, 3, 4, 0]), count)
        cut = most(builder.sub(bottom, rest), top)
        for rows, columns, tile in (
            ((top, bottom), (left, middle), _NARROW),
            ((top, cut), (middle, right), _WIDE),
            ((cut, bottom), (middle, right), _LOW),
        ):
            with cgutils.for_range_slice(builder, *columns, index(tile[1] * lanes)) as (column, _):
                tiles(source, target, *rows, column, *tile)
    return context.get_dummy_value()


def _small_product(
    _: Any, window: Any, steps: Any, bands: Any, alpha: Any, a: Any, b: Any, beta: Any, out: Any
) -> Any:
    """``out[i] = alpha A b[i] + beta out[i]``, within the ranges of matrices, rows and columns.

    ``window`` holds those ranges, and ``steps`` is ``(n, k, row_step, inner_step, out_step)``:
    ``b[i]`` is ``(k, n)``, ``A[i, j] = a[i row_step + j inner_step]``, and ``out[i]`` starts at
    ``i out_step``. Entries further from the diagonal than ``bands`` say may be skipped.
    """
    if not (a.ndim == b.ndim == out.ndim == 1 and a.dtype == b.dtype == out.dtype):
        return None
    sizes = (types.UniTuple(types.int64, length) for length in (6, 5, 2))
    return types.none(*sizes, types.float64, a, b, types.float64, out), _generate


small_product: Any = intrinsic(_small_product)
