"""One step of the projector-splitting integrator on a tree, with new modes to grow into.

The tangent projector is a sum over nodes minus a sum over edges. A tour of the tree solves each
node's part forwards in time and each edge's part backwards (Lubich, Oseledets and Vandereycken,
2015; Ceruti, Lubich and Walach, 2021).
"""

import numpy as np

from .environments import (
    IDENTITY,
    WITHIN,
    Local,
    TreeOperatorArrays,
    apply_local,
    blank_messages,
    combine,
    examine,
    unit_message,
)
from .krylov import Workspace, evolve, work_of, workspace
from .linalg import Array, assign, axpy, norm
from .packing import LEFT, PARENT, RIGHT, absorb, as_core, leg_to, pack
from .runtime.compile import inner, kernel
from .selection import select
from .tour import ASCEND, Row, tour_with
from .widening import widen

_SPLIT_WORK = 3  # Products with a node's operator that take as long as a split and its message.
_MOST_TURN = 0.7  # Radians in a step, up to which the motion of a whole branch earns a mode.
_SHORT_TREE = 400  # Nodes, at which that is doubled, as there are fewer edges to gather errors.

Limits = tuple[float, float, float, float, float]
"""The step ``h``; the error of each local solve; what is ``harmless`` in a backward one (see
`evolve`); the weight that a split may drop; and the least change in a step that earns a mode."""
State = tuple[Limits, Workspace, Array, Array, tuple[Array, list[Array], list[Array]]]
"""The limits, memory, the `room`, the report, and the links with the messages up and down."""

OPENED, ADDED, MOST = range(3)
"""The rows of a tour's `room`. For each node: the most modes that are opened before the tour; the
most that a split adds; and the largest rank, which the first of these must not pass."""
LEFT_OUT, DROPPED, USED, LAST = range(4)
"""The rows of a tour's report. For each node: the weight of the modes that could not be opened; the
squared weight that its splits dropped; the modes in use at the end; and the last one's weight."""


@inner
def _evolve_node(state: State, row: Row, local: Local, incoming: Array, core: Array) -> tuple:
    h, tol = state[0][0], state[0][1]
    return evolve(local, incoming, core, row[2] * h / 2, tol, 0.0, state[1])


@inner
def _evolve_bond_backward(
    state: State, row: Row, modes: Array, bond: Array, ahead: Array, behind: Array
) -> float:
    """Solve an edge's equation in place, as `evolve` does; ``ahead`` acts on the bond's rows."""
    (h, tol, harmless, _, _), space = state[0], state[1]
    time = row[2] * h / 2
    if time == 0.0:
        return 0.0
    # An edge is a node with one child, whose channels it passes on unchanged.
    width, (rows, columns) = behind.shape[0], bond.shape
    through, ones = np.zeros((width, 3), np.int64), np.empty(width, bond.dtype)
    for p in range(width):
        through[p, 0], through[p, 1], ones[p] = p, p, 1.0
    edge = as_core(bond.ravel(), rows, columns, 1)
    local = combine(through, ones, 0, width, behind, unit_message(ones))
    edge, growth = evolve(local, ahead, edge, time, tol, harmless, space)
    assign(edge.ravel(), bond.ravel())
    return growth


@inner
def _split(state: State, row: Row, local: Local, incoming: Array, core: Array) -> tuple:
    """`select` the modes that the centre leaves behind. Only a backward solve needs new ones."""
    limits, (change, stages, _, _, tally), room, report, (links, up, down) = state
    h, _, _, keep, least = limits
    node, outside = row[1], examine(incoming)
    extra = room[ADDED, node] if row[2] != 0 and len(core) < room[MOST, node] else 0
    if extra > 0:
        apply_local(local, outside, core.ravel(), stages, change)
        # The turns of many variables add up. A mode for their sum would be handed from edge to
        # edge, and each solve would have to take back more of what the last one did.
        most_turn = _MOST_TURN * (1 + _SHORT_TREE / len(links))
        source, leg = (node, 0) if row[0] == ASCEND else (links[node, PARENT], leg_to(links, node))
        for shift in range(1, 3 if links[source, LEFT] >= 0 else 0):
            side = (leg + shift) % 3
            child = links[source, side - 1]
            terms = down[source][IDENTITY] if side == 0 else up[child][WITHIN]
            is_branch = side == 0 or links[child, LEFT] >= 0
            if is_branch and abs(h) * norm(terms.ravel()[1 : len(terms)]) > most_turn:
                axpy(-1.0, absorb(core, shift, terms).ravel(), change)
    bond, modes, dropped, used, last = select(
        core, change[: core.size], keep, least / abs(h), extra, room[MOST, node]
    )
    tally[0] -= _SPLIT_WORK * work_of(local, outside)
    report[DROPPED, node] += dropped * dropped
    report[USED, node], report[LAST, node] = used, last
    return bond, as_core(modes, bond.shape[1], core.shape[1], core.shape[2])


_tour = tour_with(_evolve_node, _evolve_bond_backward, _split)


@kernel
def splitting_step(
    links: Array, operator: TreeOperatorArrays, data: Array, shapes: Array, route: Array,
    limits: Limits, least: float, room: Array, most_work: float,
) -> tuple[Array, Array, float, Array, float]:  # fmt: skip
    """Open modes that may reach the weight ``least``, and advance along an `itinerary`.

    The tensor must be orthonormal. Returns the packed orthonormal result, its log-norm, the report,
    and about how many multiplications it took. Past ``most_work``, which must be finite, the
    log-norm is NaN.
    """
    messages, h, report = blank_messages(operator), abs(limits[0]), np.zeros((4, len(links)))
    cores = widen(links, operator, messages, data, shapes, h, least, room[OPENED], report[LEFT_OUT])
    largest, most = 1, room[MOST]
    for node in range(len(cores)):
        inside = shapes[node, 1]
        if links[node, LEFT] >= 0:
            inside = most[links[node, LEFT]] * most[links[node, RIGHT]]
        largest = max(largest, most[node] * max(inside, most[node]))
    space = workspace(data, largest, max(operator[3]), most_work)
    state = limits, space, room, report, (links, messages[1], messages[2])
    logarithm = _tour(links, operator, messages, cores, route, state)
    data, shapes = pack(cores)
    return data, shapes, logarithm, report, most_work - space[4][0]
