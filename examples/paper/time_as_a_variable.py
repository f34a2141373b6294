"""Time as one more variable: a whole evolution, decomposed at once on a Legendre grid in t."""

import numpy as np
from drawing import main, panels

import hierdo as hd


def pulse(t, x, y):
    return np.exp(np.cos(x - t) - 0.3 * t) * (2 + np.sin(y + 2 * t))


def figures():
    space = hd.Space([hd.Legendre(32, (0, 3)), hd.Fourier(32), hd.Fourier(8)])
    u = hd.decompose(pulse, space, threshold=1e-8)
    point = (1.234, 0.5, 2.0)
    print(f"time as a variable: {u!r}, off by {abs(u(*point) - pulse(*point)):.1e} at {point}")

    figure, (left, middle, right) = panels(1, 3)
    hd.plot.modes(u, 0, ax=left).set(xlabel="$t$", title="modes in time")
    hd.plot.spectra(u, ax=middle)
    hd.plot.field(u.at({0: 1.5}), ax=right).set(xlabel="$x$", ylabel="$y$", title="$t = 1.5$")
    yield "time_as_a_variable", figure


if __name__ == "__main__":
    main(figures)
