"""Figures 1 to 4: trees, and the recursive decomposition of a function of three variables."""

import numpy as np
from drawing import main, panels

import hierdo as hd

THRESHOLD = 1e-5


def f(x0, x1, x2):
    return np.exp(np.sin(x0 + 2 * x1 + 3 * x2)) + x1 * x2


def figures():
    figure, axes = panels(1, 2)
    for ax, tree in zip(axes, [hd.TTTree(6), hd.HTTree(6)], strict=True):
        hd.plot.tree(tree, ax=ax).set_title(repr(tree))
    yield "01_trees", figure

    u = hd.decompose(f, hd.Space([hd.Legendre(50)] * 3), threshold=THRESHOLD)
    print(f"ranks {u.ranks}, truncation error {u.truncation_error:.2e}")
    figure, axes = panels(1, 4)
    for ax, x2 in zip(axes, [-0.8, 0, 0.8], strict=False):
        hd.plot.field(u, at={2: x2}, ax=ax, cmap="viridis", vmin=-0.5, vmax=3.5)
    hd.plot.tree(u, ax=axes[3])
    yield "02_function", figure

    figure, axes = panels(1, 3)
    for variable, ax in enumerate(axes):
        hd.plot.modes(u, variable, ax=ax)
    yield "03_modes", figure

    figure, (first, bounds, second) = panels(1, 3)
    first.semilogy(u.spectrum(), "o-")
    first.axhline(THRESHOLD, color="gray", linestyle=":")
    first.set(title=r"$\lambda_i$ at the root", xlabel="$i$")
    bounds.semilogy(THRESHOLD / u.spectrum(), "o-")
    bounds.set(title=r"thresholds $\sigma / \lambda_i$", xlabel="$i$")
    for i, values in enumerate(u.spectra[1][:-1]):
        second.semilogy(values, ".-", label=f"$i = {i}$")
    second.legend(fontsize="x-small", ncols=2)
    second.set(title=r"$\lambda_{ij}$ at the next level", xlabel="$j$")
    yield "04_spectra", figure


if __name__ == "__main__":
    main(figures)
