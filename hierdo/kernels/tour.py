"""One tour of the tree: the centre of an orthonormal tensor visits each node, and solves there."""

import functools
import math
from typing import Any

import numpy as np

from .environments import IDENTITY, WITHIN, Messages, TreeOperatorArrays, localise, own_message
from .linalg import Array
from .packing import PARENT, absorb, leg_to, turn
from .runtime.compile import inner, poll_signals

Row = tuple[int, int, int]

STAY, DESCEND, ASCEND = 0, 1, 2  # The moves: solve at a node, or cross the edge above it.
_POLL_MOVES, _POLL_SIZE = 512, 5000  # So many moves, or one core this large, dwarf a poll.


def itinerary(links: Array) -> Array:
    """Rows of a move, a node and a number of half steps: through all nodes in order, and back."""
    return _itinerary(tuple(links[:, PARENT].tolist()))


@functools.lru_cache(maxsize=8)
def _itinerary(parents: tuple[int, ...]) -> Array:
    out = [(STAY, 0, 1)]
    for node in range(1, len(parents)):
        here = node - 1
        while here != parents[node]:
            out.append((ASCEND, here, 0))
            here = parents[here]
        out += [(DESCEND, node, -1), (STAY, node, 1)]
    opposite = {STAY: STAY, ASCEND: DESCEND, DESCEND: ASCEND}
    back = [(opposite[move], node, time) for move, node, time in out[-2::-1]]
    return np.array([*out[:-1], (STAY, len(parents) - 1, 2), *back], dtype=np.int64)


def tour_with(at_node: Any, at_edge: Any, split: Any) -> Any:
    """The tour for one solver. It is a closure, as numba caches no kernel that passes functions.

    ``at_node(state, row, local, incoming, core)`` returns the centre's new core and a number.
    ``split(state, row, local, incoming, core)`` factors the core that the centre leaves, its open
    leg first, into a bond and orthonormal modes, and so sets the rank.
    ``at_edge(state, row, modes, bond, ahead, behind)`` gets the modes that the centre leaves
    behind, may change the ``bond`` in place, and returns a number. ``row`` is the itinerary's.
    The tour updates ``cores`` and ``messages``, and returns the numbers' sum. A NaN ends it.
    """

    def tour(
        links: Array, operator: TreeOperatorArrays, messages: Messages, cores: list[Array],
        route: Array, state: Any,
    ) -> float:  # fmt: skip
        (stacks, up, down), total = messages, 0.0
        for i in range(len(route)):
            move, node, _ = row = route[i, 0], route[i, 1], route[i, 2]
            if math.isnan(total):
                break
            if (i + 1) % _POLL_MOVES == 0 or cores[node].size > _POLL_SIZE:
                poll_signals()
            if move == STAY:
                local = localise(links, operator, stacks, up, down, node, 0)
                cores[node], number = at_node(state, row, local, down[node], cores[node])
                total += number
                continue
            parent, leg = links[node, PARENT], leg_to(links, node)
            source, source_leg, target, target_leg = node, 0, parent, leg
            if move == DESCEND:
                source, source_leg, target, target_leg = parent, leg, node, 0
            local = localise(links, operator, stacks, up, down, source, source_leg)
            sent, received = (down, up) if move == DESCEND else (up, down)
            bond, core = split(state, row, local, received[node], turn(cores[source], source_leg))
            cores[source] = turn(core, 3 - source_leg)
            sent[node] = own_message(local, core, WITHIN if move == DESCEND else IDENTITY)
            total += at_edge(state, row, core, bond, received[node], sent[node])
            cores[target] = absorb(cores[target], target_leg, bond)
        return total

    return inner(tour)
