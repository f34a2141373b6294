"""The product of small real matrices, with no packing.

A sweep is thousands of products of about ten rows and columns. OpenBLAS spends most of such a call
in taking a lock and copying its operands, and numba does not keep a tile of the result in vector
registers by itself. So this one loop is written as LLVM instructions.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic

_FEATURES = vars(config)["CPU_FEATURES"]
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
LANES = 8 if "+avx512f" in _FEATURES else 4 if "+avx2" in _FEATURES else 0
"""The width of the processor's vectors, or zero if it cannot load part of one: then BLAS serves."""

_ROWS = 8


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    m, n, k, alpha, a, row_step, inner_step, b, beta, out = (
        builder.bitcast(
            context.make_array(kind)(context, builder, value).data, ir.DoubleType().as_pointer()
        )
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    lanes, index = max(LANES, 1), ir.IntType(64)
    vector, flags = ir.VectorType(ir.DoubleType(), lanes), ir.VectorType(ir.IntType(1), lanes)
    zeros, alignment = vector([0.0] * lanes), ir.IntType(32)(8)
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

    sums = [cgutils.alloca_once(builder, vector) for _ in range(_ROWS)]
    last = builder.sub(m, index(1))
    keeps = splat(builder.fcmp_ordered("!=", beta, ir.DoubleType()(0.0)))
    with cgutils.for_range_slice(builder, index(0), n, index(lanes)) as (column, _):
        offsets = ir.VectorType(index, lanes)(list(range(lanes)))
        mask = builder.icmp_signed("<", offsets, splat(builder.sub(n, column)))
        with cgutils.for_range_slice(builder, index(0), m, index(_ROWS)) as (first, _):
            rows = [builder.add(first, index(i)) for i in range(_ROWS)]
            inside = [builder.icmp_signed("<=", row, last) for row in rows]
            # A row past the end repeats the last, and is not stored.
            starts = [
                builder.gep(a, [builder.mul(builder.select(valid, row, last), row_step)])
                for row, valid in zip(rows, inside, strict=True)
            ]
            for total in sums:
                builder.store(zeros, total)
            with cgutils.for_range(builder, k) as loop:
                right = builder.call(load, [address(b, loop.index, column), alignment, mask, zeros])
                offset = builder.mul(loop.index, inner_step)
                for start, total in zip(starts, sums, strict=True):
                    left = splat(builder.load(builder.gep(start, [offset])))
                    builder.store(multiply_add(left, right, builder.load(total)), total)
            for row, valid, total in zip(rows, inside, sums, strict=True):
                with builder.if_then(valid, likely=True):
                    target = address(out, row, column)
                    old = builder.call(load, [target, alignment, builder.and_(mask, keeps), zeros])
                    new = multiply_add(
                        splat(alpha), builder.load(total), builder.fmul(splat(beta), old)
                    )
                    builder.call(store, [new, target, alignment, mask])
    return context.get_dummy_value()


def _small_product(
    _: Any, m: Any, n: Any, k: Any, alpha: Any, a: Any, row_step: Any, inner_step: Any, b: Any,
    beta: Any, out: Any,
) -> Any:  # fmt: skip
    """``out (m, n) = alpha A b (k, n) + beta out``; ``A[i, j] = a[i row_step + j inner_step]``."""
    size, real = types.int64, types.float64
    return types.none(size, size, size, real, a, size, size, b, real, out), _generate


small_product: Any = intrinsic(_small_product)
