"""Draw the pictures of ``docs/gallery.md``: ``python docs/pictures/draw_gallery.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import hierdo as hd
from hierdo import gallery


def panels(count):
    return plt.subplots(1, count, figsize=(2.9 * count, 2.5), layout="constrained")


def advection():
    solution = gallery.advection_2d(paper=False).solve(tol=1e-6, t_eval=[0, 1])
    figure, axes = panels(3)
    for ax, t, u in zip(axes, solution.t, solution.u, strict=False):
        hd.plot.field(u, ax=ax, colorbar=False).set_title(f"t = {t:g}")
    hd.plot.ranks(solution, ax=axes[2])
    return figure


def dumbbell():
    solution = gallery.dumbbell().solve(tol=1e-3, t_eval=[0, 1, 10])
    figure, axes = panels(3)
    for ax, t, u in zip(axes, solution.t, solution.u, strict=True):
        hd.plot.field(u, at={2: 0.0}, ax=ax, colorbar=False)
        ax.set(title=f"t = {t:g}", xlim=(-5, 5), ylim=(-4, 4))
    return figure


def landau():
    solution = gallery.landau().solve(tol=1e-5, t_eval=[0, 4, 12])
    space = solution.u[0].space
    figure, axes = panels(3)
    for ax, t, u in zip(axes, solution.t, solution.u, strict=True):
        mean = hd.product(space, [1, u.marginal([1]).full()]) / space.bases[0].domain[1]
        hd.plot.field(u - mean, ax=ax, colorbar=False)
        ax.set(title=f"t = {t:g}", xlabel="x", ylabel="v", ylim=(-4.5, 4.5))
    return figure


if __name__ == "__main__":
    for draw in (advection, dumbbell, landau):
        draw().savefig(Path(__file__).with_name(f"gallery_{draw.__name__}.png"), dpi=80)
