"""Change the inner product of each variable, in time linear in the size of what is changed.

Coefficients are mapped by ``T = (shrink I + (1 - shrink) v v^T) diag(s)``, for a unit vector
``v``. ``scales`` and ``axes`` hold the ``s`` and ``v`` of variable ``j`` from ``starts[j]`` on.
"""

import numpy as np

from .linalg import Array
from .packing import VARIABLE
from .runtime.compile import kernel, no_refcount


@no_refcount
def _mix(row: Array, axis: Array, shrink: float) -> None:
    """Shrink the part of a row that is orthogonal to the axis."""
    along = 0.0 * row[0]
    for i in range(len(row)):
        along += axis[i] * row[i]
    along *= 1 - shrink
    for i in range(len(row)):
        row[i] = shrink * row[i] + along * axis[i]


@kernel
def reframe_modes(
    links: Array, data: Array, shapes: Array, starts: Array, scales: Array, axes: Array,
    shrink: float, is_inverse: bool,
) -> Array:  # fmt: skip
    """Packed cores with ``T``, or its inverse, applied to each mode of each leaf."""
    out, at = data.copy(), 0
    for node in range(len(shapes)):
        r, n, j = shapes[node, 0], shapes[node, 1], links[node, VARIABLE]
        if j >= 0:
            scale, axis = scales[starts[j] :], axes[starts[j] :]
            for k in range(r):
                row = out[at + k * n : at + (k + 1) * n]
                if is_inverse:
                    _mix(row, axis, 1 / shrink)
                    for i in range(n):
                        row[i] *= 1 / scale[i]
                else:
                    for i in range(n):
                        row[i] *= scale[i]
                    _mix(row, axis, shrink)
        at += r * n * shapes[node, 2]
    return out


@kernel
def reframe_matrices(
    links: Array, data: Array, shapes: Array, starts: Array, scales: Array, axes: Array,
    shrink: float,
) -> None:  # fmt: skip
    """Turn packed stacks of transposed matrices ``M`` into ``T M inv(T)``; identities stay."""
    at = 0
    for node in range(len(shapes)):
        count, n, j = shapes[node, 0], shapes[node, 1], links[node, VARIABLE]
        if j >= 0:
            scale, axis, along = scales[starts[j] :], axes[starts[j] :], np.empty(n, data.dtype)
            for first in range(at + n * n, at + count * n * n, n * n):
                for i in range(n):
                    along[i] = 0
                for k in range(n):
                    row, inverse = data[first + k * n : first + (k + 1) * n], 1 / scale[k]
                    for i in range(n):
                        row[i] *= scale[i] * inverse
                    _mix(row, axis, shrink)
                    for i in range(n):
                        along[i] += axis[k] * row[i]
                for k in range(n):
                    row, share = data[first + k * n : first + (k + 1) * n], 1 - 1 / shrink
                    for i in range(n):
                        row[i] = row[i] * (1 / shrink) + share * axis[k] * along[i]
        at += count * n * shapes[node, 2]
