"""What the scripts in this directory share. Each has a ``figures()`` that yields named figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np


def panels(rows, columns, width=3.3, height=2.6, **options):
    """A figure and its axes."""
    size = (width * columns, height * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def history(ax, solution, values, title):
    """Draw ``values(u)``, the nodal values of one mode, against x and t."""
    table = np.array([values(u) for u in solution.u])
    x, peak = solution.u[0].space.bases[0].nodes, np.abs(table).max()
    mesh = ax.pcolormesh(
        x, solution.t, table, shading="gouraud", cmap="RdBu_r", vmin=-peak, vmax=peak
    )
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel="$x$", ylabel="$t$", title=title)


def compare(axes, t, exact, computed, x, labels):
    """Draw a column of three panels: the exact values, the computed ones, and the error."""
    tables = [(exact, "characteristics"), (computed, "DO"), (np.abs(computed - exact), "error")]
    for ax, (table, name) in zip(axes, tables, strict=True):
        mesh = ax.pcolormesh(x, x, table.T, cmap="magma" if name == "error" else "viridis")
        ax.figure.colorbar(mesh, ax=ax)
        ax.set(title=f"{name}, $t = {t:g}$", xlabel=labels[0], ylabel=labels[1])


def sampled_errors(problem, solutions):
    """Each run's relative error at its output times, from 2,000 points of the grid."""
    rng = np.random.default_rng(0)
    x = [rng.choice(basis.nodes, 2000) for basis in problem.u0.space.bases]
    exact = [problem.exact(t, *x) for t in solutions[0].t]
    return [
        [np.linalg.norm(u(*x) - e) / np.linalg.norm(e) for u, e in zip(run.u, exact, strict=True)]
        for run in solutions
    ]


def main(*sources):
    """Save the figures of each source into the directory named on the command line."""
    parser = argparse.ArgumentParser(description="Redraw figures of Dektor and Venturi's paper.")
    parser.add_argument("directory", nargs="?", type=Path, default=Path("figures"))
    parser.add_argument("--dpi", type=int, default=110)
    options = parser.parse_args()
    options.directory.mkdir(parents=True, exist_ok=True)
    for figures in sources:
        for name, figure in figures():
            path = options.directory / f"{name}.png"
            figure.savefig(path, dpi=options.dpi)
            plt.close(figure)
            print(path, flush=True)
