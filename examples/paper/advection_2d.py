"""Figures 7 to 12: advection in two variables, at constant rank and with added modes."""

from dataclasses import replace

import numpy as np
from drawing import compare, history, main, panels, sampled_errors

import hierdo as hd

ADD_AT = [0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.825, 0.85, 0.9]
TIMES = np.arange(201) / 200
SHOWN = [0, 100, 200]


def flow():
    x = np.linspace(0, 2 * np.pi, 100)
    x0, x1 = np.meshgrid(x, x)
    figure, (left, right) = panels(1, 2, 4, 3.3)
    left.streamplot(x, x, np.sin(x0) + 3 * np.cos(x1), np.cos(x1), linewidth=0.7)
    figure.colorbar(right.pcolormesh(x, x, np.cos(x0) - np.sin(x1), cmap="RdBu_r"))
    left.set(title="characteristics", xlabel="$x_0$", ylabel="$x_1$")
    right.set(title="divergence", xlabel="$x_0$", ylabel="$x_1$")
    return figure


def snapshots(problem, solution):
    x = problem.u0.space.bases[0].nodes[::2]
    figure, axes = panels(3, 3)
    for column, index in zip(axes.T, SHOWN, strict=True):
        t, points = solution.t[index], np.ix_(x, x)
        exact, computed = problem.exact(t, *points), solution.u[index](*points)
        compare(column, t, exact, computed, x, ["$x_0$", "$x_1$"])
    return figure


def modes_and_spectra(solution):
    figure, axes = panels(3, 3, height=2.1, sharey="row")
    for column, index in zip(axes.T, SHOWN, strict=True):
        u = solution.u[index]
        hd.plot.modes(u, 0, ax=column[0]).set_title(f"$t = {solution.t[index]:g}$")
        hd.plot.modes(u, 1, ax=column[1])
        hd.plot.spectra(u, ax=column[2])
    return figure


def figures():
    yield "07_flow", flow()

    problem = hd.gallery.advection_2d()
    strategies = {
        "rank 17": None,
        "6 modes, PseudoInverse": hd.PseudoInverse(at=ADD_AT[:6]),
        "10 modes, PseudoInverse": hd.PseudoInverse(at=ADD_AT),
        "10 modes, ZeroEnergyModes": hd.ZeroEnergyModes(at=ADD_AT),
        "10 modes, ExplicitRestart": hd.ExplicitRestart(at=ADD_AT),
    }
    runs = {
        name: problem.solve(propagator=hd.DO(enrich=strategy), t_eval=TIMES)
        for name, strategy in strategies.items()
    }
    restarted = runs["10 modes, ExplicitRestart"]
    yield "08_advection_2d", snapshots(problem, runs["rank 17"])
    yield "09_modes_at_constant_rank", modes_and_spectra(runs["rank 17"])
    yield "10_modes_with_restarts", modes_and_spectra(restarted)

    figure, axes = panels(1, 2, 4, 3)
    for k, ax in zip([1, 2], axes, strict=True):
        history(ax, restarted, lambda u, k=k: u.modes(1)[:, k] * u.weights[0][0][k], f"mode {k}")
    yield "11_modes_through_restarts", figure

    runs["tol=1e-6"] = problem.solve(dt=None, tol=1e-6, t_eval=TIMES[::5])
    thinned = [
        run if len(run.t) < len(TIMES) else replace(run, t=run.t[::5], u=run.u[::5])
        for run in runs.values()
    ]
    figure, (left, right) = panels(1, 2, 4.6, 3.4)
    styles = ["-", "-", "-", "--", ":", "-"]
    for name, errors, style in zip(runs, sampled_errors(problem, thinned), styles, strict=True):
        left.semilogy(TIMES[::5], errors, style, label=name)
        hd.plot.ranks(runs[name], ax=right, linestyle=style)
        print(f"advection-2d, {name}: rank {runs[name].u[-1].max_rank}, error {errors[-1]:.1e}")
    left.set(xlabel="$t$", ylabel="relative error")
    left.legend(fontsize="small")
    yield "12_advection_2d_errors", figure


if __name__ == "__main__":
    main(figures)
