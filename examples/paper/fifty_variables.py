"""Figures 15b, 16, 18 and 19: advection and diffusion of a product of fifty waves."""

from dataclasses import replace

import numpy as np
from drawing import history, main, panels

import hierdo as hd


def errors(problem, solution):
    """The exact L2 error at every tenth output."""
    figure, ax = panels(1, 1, 5, 3)
    times, tensors = solution.t[10::10], solution.u[10::10]
    values = [
        problem.error(replace(solution, t=[t], u=[u])) for t, u in zip(times, tensors, strict=True)
    ]
    ax.semilogy(times, values)
    ax.set(xlabel="$t$", ylabel="relative error", title=problem.name)
    print(f"{problem.name}: error {values[-1]:.1e}")
    return figure


def figures():
    times = np.linspace(0, 1, 201)
    problem = hd.gallery.advection_50d()
    solution = problem.solve(t_eval=times)
    yield "15b_advection_50d_error", errors(problem, solution)
    figure, axes = panels(1, 3)
    for j, ax in zip([0, 9, 49], axes, strict=True):
        history(ax, solution, lambda u, j=j: u.modes(j)[:, 0], f"the mode of $x_{{{j}}}$")
    yield "16_advection_50d_modes", figure

    problem = hd.gallery.heat_50d()
    solution = problem.solve(t_eval=times)
    early = replace(solution, t=solution.t[:21], u=solution.u[:21])
    figure, axes = panels(1, 3)
    for j, ax in zip([0, 9], axes, strict=False):
        history(ax, early, lambda u, j=j: u.modes(j)[:, 0], f"the mode of $x_{{{j}}}$")
    history(axes[2], early, lambda u: u.norm() * u.modes(49)[:, 0], "$x_{49}$, with the amplitude")
    yield "18_heat_50d_modes", figure
    yield "19_heat_50d_error", errors(problem, solution)


if __name__ == "__main__":
    main(figures)
