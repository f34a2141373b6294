"""Compress a sum of many terms in one randomised pass, never forming the sum or any term.

This is "randomise, then orthogonalise" of Al Daas et al. (2023), on a tree, with rank-one
(Khatri-Rao) probes. Each term is a Kronecker product of two trees of cores, a *factor* and a
*tensor*: a pointwise product of two functions, a tree operator on a function, or a plain function
with a factor of rank one. At a leaf the two are already multiplied: the tensor's core is
``(f r, n, 1)``, and the factor's has the shape ``(f, 1, 1)`` and no meaning.

A pointwise product may instead *share* a left leaf. The parent's two cores then hold nodal values
on that leg, ``(f, n, .)`` and ``(r, n, .)``, and the leaf has a mode for each node, and its factor
one. That makes the parent's work ``n r^3`` a probe, where it would be ``r^5``.
"""

import math

import numpy as np

from .linalg import (
    PLAIN,
    TRANSPOSED,
    Array,
    axpy,
    conjugate,
    gemm,
    lq,
    matmul,
    norm,
    normalise,
    swap,
)
from .packing import LEFT, RIGHT, VARIABLE, as_core, new_core, pack, turn, unpack
from .rounding import LARGE_CORE
from .runtime.compile import inner, kernel, no_refcount, poll_signals
from .runtime.jobs import DENSE, product


@inner
def _probe(factor: Array, core: Array, first: Array, second: Array) -> Array:
    """Contract legs 1 and 2 of a term with ``(s, ., .)`` each, probe by probe: ``(s, f, r)``."""
    f, fa, fb = factor.shape
    r, a, _ = core.shape
    count = first.shape[0]
    half = _last_leg(second, core)
    if factor.size == 1:  # A plain function, whose products would each have one row.
        out, weights = np.zeros(count * r, core.dtype), first.ravel()
        for i in range(count * a):
            axpy(factor[0, 0, 0] * weights[i], half[i * r : (i + 1) * r], out[i // a * r :])
        return as_core(out, count, 1, r)
    both, out = np.empty(count * fb * fa * r, core.dtype), np.empty(count * f * r, core.dtype)
    _each_probe(first.ravel(), count, fb, fa, r, a, half, both)
    turned = swap(factor.ravel(), f, fa, fb, 1)
    product((PLAIN, PLAIN), count, f, r, fb * fa, (DENSE, DENSE), 1.0, turned, both, 0.0, out)
    return as_core(out, count, f, r)


@inner
def _at_nodes(factor: Array, core: Array, modes: Array, is_downwards: bool) -> Array:
    """Carry ``modes (s, ., .)`` between legs 2 and 0, at each node of leg 1: ``(n, s, .)``."""
    (f, n, fb), (r, _, b), count = factor.shape, core.shape, modes.shape[0]
    if is_downwards:
        rows, columns = swap(factor.ravel(), 1, f, n * fb, 1), swap(core.ravel(), 1, r, n, b)
        f, fb, r, b = fb, f, b, r
    else:
        rows, columns = swap(factor.ravel(), 1, f, n, fb), swap(core.ravel(), 1, r, n * b, 1)
    half, out = np.empty(count * fb * r, core.dtype), np.empty(n * count * f * r, core.dtype)
    for x in range(n):
        gemm(PLAIN, PLAIN, count * fb, r, b, 1.0, modes.ravel(), columns[x * b * r :], 0.0, half)
        left, target = rows[x * f * fb :], out[x * count * f * r :]
        product((PLAIN, PLAIN), count, f, r, fb, (DENSE, DENSE), 1.0, left, half, 0.0, target)
    return as_core(out, n, count, f * r)


@inner
def _over_nodes(values: Array, weights: Array, f: int) -> Array:
    """Sum `_at_nodes` with the weights ``(s, 1, n)``, probe by probe: ``(s, f, .)``."""
    n, count, size = values.shape
    out = np.zeros(count * size, values.dtype)
    for x in range(n):
        for s in range(count):
            axpy(weights[s, 0, x], values[x, s], out[s * size :])
    return as_core(out, count, f, size // f)


@inner
def _onto_nodes(values: Array, modes: Array) -> Array:
    """Close `_at_nodes` with ``modes (s, ., .)``, probe by probe: ``(s, 1, n)``."""
    n, count, size = values.shape
    out, flat = new_core(modes.ravel(), count, 1, n), modes.ravel()
    for x in range(n):
        for s in range(count):
            total = out[s, 0, x]
            for k in range(size):
                total += values[x, s, k] * flat[np.uint64(s * size + k)]
            out[s, 0, x] = total
    return out


@inner
def _last_leg(modes: Array, core: Array) -> Array:
    """``modes (p, fb, b)`` on the last leg of a core ``(r, a, b)``: the flat ``(p, fb, a, r)``."""
    r, a, b = core.shape
    turned = swap(swap(core.ravel(), 1, r, a * b, 1), 1, a, b, r)
    return matmul(PLAIN, PLAIN, modes.size // b, a * r, b, modes.ravel(), turned).ravel()


@no_refcount
def _each_probe(
    a: Array, count: int, batch: int, m: int, n: int, k: int, b: Array, out: Array
) -> None:
    """``out[s, i] (m, n) = a[s] (m, k) b[s, i] (k, n)``."""
    for s in range(count):
        left, right, target = a[s * m * k :], b[s * batch * k * n :], out[s * batch * m * n :]
        product((PLAIN, PLAIN), batch, m, n, k, (DENSE, DENSE), 1.0, left, right, 0.0, target)


@inner
def _project(factor: Array, core: Array, left: Array, right: Array) -> Array:
    """A term's modes in its children's new modes ``(p, ., .)``, ``(q, ., .)``: ``(f r, p, q)``."""
    f, fa, fb = factor.shape
    r, a, _ = core.shape
    p, q = left.shape[0], right.shape[0]
    if fa != left.shape[1]:
        values = _at_nodes(factor, core, right, False).ravel()
        summed = matmul(PLAIN, PLAIN, p, q * f * r, a, left.ravel(), values)
        return as_core(swap(summed.ravel(), 1, p * q, f * r, 1), f * r, p, q)
    turned = swap(factor.ravel(), f, fa, fb, 1)
    one = matmul(PLAIN, PLAIN, f * fb, p * a, fa, turned, swap(left.ravel(), 1, p, fa, a))
    two = swap(_last_leg(right, core), 1, q, fb * a * r, 1)
    both = matmul(PLAIN, PLAIN, f * p, r * q, fb * a, swap(one.ravel(), f, fb, p, a), two)
    return as_core(swap(both.ravel(), f, p, r, q), f * r, p, q)


@inner
def _against(rows: Array, count: int, core: Array) -> Array:
    """The flat ``(count, r)`` products of some flat rows with the modes of a core."""
    r = core.shape[0]
    modes = swap(core.ravel(), 1, r, core.size // r, 1)
    return matmul(PLAIN, PLAIN, count, r, core.size // r, rows, modes).ravel()


@inner
def _scale_apart(x: Array) -> float:
    """Normalise a core and return its exponent; that of zero is -inf."""
    exponent = normalise(x.ravel())
    return -math.inf if norm(x.ravel()) == 0.0 else float(exponent)


@kernel
def sketch_sum(
    links: Array, factor_data: Array, factor_shapes: Array, data: Array, shapes: Array,
    exponents: Array, probes: Array, sizes: Array,
) -> tuple[Array, Array, float]:  # fmt: skip
    """``sum_t 2**exponents[t] term_t`` with ``sizes[node]`` orthonormal modes at most.

    The terms' cores are packed one term after another. Row ``j`` of ``probes (d, s, largest n)``
    begins with ``s`` random vectors of variable ``j``, with ``s`` no less than any size. Returns
    the packed sum and its exponent.
    """
    factors, cores = unpack(factor_data, factor_shapes), unpack(data, shapes)
    nodes, terms, count = links.shape[0], exponents.size, probes.shape[1]
    inside, outside = unpack(data, shapes), unpack(data, shapes)
    result = unpack(data, shapes[:nodes])
    inside_scale, outside_scale = np.zeros(terms * nodes), np.zeros(terms * nodes)
    start = new_core(data, count, 1, 1)
    for s in range(count):
        start[s, 0, 0] = 1.0

    for term in range(terms):
        base = term * nodes
        for node in range(nodes - 1, 0, -1):
            i, left, right = base + node, base + links[node, LEFT], base + links[node, RIGHT]
            if links[node, LEFT] < 0:
                rank = cores[i].shape[0]
                vectors, f = probes[links[node, VARIABLE]].ravel(), factors[i].shape[0]
                values = _against(vectors, count, cores[i])
                inside[i] = as_core(values, count, f, rank // f)
            else:
                if factors[i].shape[1] == factors[left].shape[0]:
                    inside[i] = _probe(factors[i], cores[i], inside[left], inside[right])
                else:
                    shared = _at_nodes(factors[i], cores[i], inside[right], False)
                    inside[i] = _over_nodes(shared, inside[left], factors[i].shape[0])
                inside_scale[i] = inside_scale[left] + inside_scale[right]
            inside_scale[i] += _scale_apart(inside[i])
        outside[base], outside_scale[base] = start, exponents[term]
        for node in range(nodes):
            if links[node, LEFT] < 0:
                continue
            i, left, right = base + node, base + links[node, LEFT], base + links[node, RIGHT]
            factor, core = factors[i], cores[i]
            if factor.shape[1] == factors[left].shape[0]:
                outside[left] = _probe(turn(factor, 1), turn(core, 1), inside[right], outside[i])
                outside[right] = _probe(turn(factor, 2), turn(core, 2), outside[i], inside[left])
            else:
                shared = _at_nodes(factor, core, outside[i], True)
                outside[left] = _onto_nodes(shared, inside[right])
                outside[right] = _over_nodes(shared, inside[left], factor.shape[2])
            for child, sibling in ((left, right), (right, left)):
                outside_scale[child] = outside_scale[i] + inside_scale[sibling]
                outside_scale[child] += _scale_apart(outside[child])

    # From here on, `inside` holds each term's modes in the modes of the result.
    largest = 0.0
    for node in range(nodes - 1, -1, -1):
        largest = -math.inf
        for term in range(terms):
            base = term * nodes
            i, left, right = base + node, base + links[node, LEFT], base + links[node, RIGHT]
            inside_scale[i] = 0.0
            if links[node, LEFT] < 0:
                cores[i] = cores[i].copy()
            else:
                cores[i] = _project(factors[i], cores[i], inside[left], inside[right])
                inside_scale[i] = inside_scale[left] + inside_scale[right]
            inside_scale[i] += _scale_apart(cores[i])
            largest = max(largest, inside_scale[i] + outside_scale[i])
            if cores[i].size > LARGE_CORE:
                poll_signals()
        if largest == -math.inf:
            largest = 0.0
        _, a, b = cores[node].shape
        rank = min(sizes[node], a * b)
        modes = np.zeros(rank * a * b, data.dtype)
        for term in range(terms):
            i = term * nodes + node
            weight = 2.0 ** (inside_scale[i] + outside_scale[i] - largest)
            flat, width = cores[i].ravel(), cores[i].shape[0]
            gemm(PLAIN, PLAIN, rank, a * b, width, weight, outside[i].ravel(), flat, 1.0, modes)
        if node > 0:
            _, modes = lq(modes, rank, a * b, True)
            adjoint = conjugate(modes)
            for term in range(terms):
                i = term * nodes + node
                width, f = cores[i].shape[0], factors[i].shape[0]
                values = _against(adjoint, rank, cores[i])
                inside[i], cores[i] = as_core(values, rank, f, width // f), start
        result[node] = as_core(modes, rank, a, b)
    data, shapes = pack(result)
    return data, shapes, largest


@kernel
def multiply_leaves(
    links: Array, factor_data: Array, factor_shapes: Array, data: Array, shapes: Array
) -> tuple[Array, Array]:
    """Multiply a factor's leaves into a tensor's, as `sketch_sum` wants them.

    A leaf of the factor is ``(f, n, 1)`` to multiply pointwise, or ``(f, n, n)`` for matrices.
    """
    factors, cores = unpack(factor_data, factor_shapes), unpack(data, shapes)
    for node in range(len(cores)):
        if links[node, LEFT] < 0:
            factor, core = factors[node], cores[node]
            (f, n, columns), r = factor.shape, core.shape[0]
            out = np.empty(f * r * n, data.dtype)
            for k in range(f):
                if columns > 1:
                    matrix, target = factor[k].ravel(), out[k * r * n :]
                    gemm(PLAIN, TRANSPOSED, r, n, n, 1.0, core.ravel(), matrix, 0.0, target)
                else:
                    for i in range(r):
                        for x in range(n):
                            out[(k * r + i) * n + x] = factor[k, x, 0] * core[i, x, 0]
            cores[node] = as_core(out, f * r, n, 1)
    return pack(cores)
