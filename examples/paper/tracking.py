"""Figures 5 and 6: following a function of three variables from its time derivative."""

import numpy as np
from drawing import main, panels

import hierdo as hd


def figures():
    problem = hd.gallery.tracking_3d()
    solution = problem.solve(dt=0.01, t_eval=np.linspace(0, 5, 21))
    print(f"tracking-3d: error {problem.error(solution):.1e}")

    figure, axes = panels(3, 3, height=2.1)
    for column, index in zip(axes.T, [0, 10, 20], strict=True):
        column[0].set_title(f"$t = {solution.t[index]:g}$")
        for variable, ax in enumerate(column):
            hd.plot.modes(solution.u[index], variable, ax=ax)
    yield "05_tracking_modes", figure

    figure, ax = panels(1, 1, 5, 3)
    hd.plot.error(solution, problem.exact, ax=ax, tol=1e-14)
    yield "06_tracking_error", figure


if __name__ == "__main__":
    main(figures)
