"""Explicit Runge-Kutta schemes, as data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tableau:
    """Stage ``i`` lies at ``t + nodes[i] h``, and is ``u + h sum_j rows[i][j] slope_j``.

    The last stage is the new solution. ``defect`` weighs the slopes of all stages into its
    difference from an embedded scheme of one order less. The nodes never fall, so an exponential
    version of the scheme never runs a diffusion backwards.
    """

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    defect: tuple[float, ...] = ()


RK4 = Tableau(
    nodes=(0, 1 / 2, 1 / 2, 1, 1),
    rows=((), (1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
)

DORMAND_PRINCE = Tableau(
    nodes=(0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    rows=(
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    defect=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)
