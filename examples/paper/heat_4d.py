"""Figure 17: diffusion in four variables, whose modes are dropped as they fade."""

import numpy as np
from drawing import main, panels, sampled_errors

import hierdo as hd


def figures():
    problem = hd.gallery.heat_4d()
    solution = problem.solve(t_eval=np.linspace(0, 1, 101))
    print(f"heat-4d: error {problem.error(solution):.1e}")

    figure, (left, right) = panels(1, 2, 4, 2.8)
    hd.plot.ranks(solution, ax=left).set_ylabel("rank at the root")
    right.semilogy(solution.t, sampled_errors(problem, [solution])[0])
    right.set(xlabel="$t$", ylabel="relative error")
    yield "17_heat_4d", figure


if __name__ == "__main__":
    main(figures)
