"""Figures 13 to 15a: advection in four variables, at constant ranks."""

import numpy as np
from drawing import compare, history, main, panels, sampled_errors

import hierdo as hd


def figures():
    problem = hd.gallery.advection_4d()
    solution = problem.solve(t_eval=np.linspace(0, 1, 41))
    print(f"advection-4d: ranks {solution.u[-1].ranks}")

    figure, axes = panels(1, 4)
    for j, ax in enumerate(axes):
        history(ax, solution, lambda u, j=j: u.modes(j)[:, 1], f"mode 1 of $x_{j}$")
    yield "13_advection_4d_modes", figure

    x = np.linspace(0, 2 * np.pi, 80)
    points = (2.9568, 2.9568, *np.ix_(x, x))
    figure, axes = panels(3, 3)
    for column, index in zip(axes.T, [0, 20, 40], strict=True):
        t = solution.t[index]
        exact, computed = problem.exact(t, *points), solution.u[index](*points)
        compare(column, t, exact, computed, x, ["$x_2$", "$x_3$"])
    yield "14_advection_4d", figure

    figure, ax = panels(1, 1, 5, 3)
    ax.semilogy(solution.t, sampled_errors(problem, [solution])[0])
    ax.set(xlabel="$t$", ylabel="relative error")
    yield "15a_advection_4d_error", figure


if __name__ == "__main__":
    main(figures)
