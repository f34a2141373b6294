"""The cost of DO and BO steps: against a full grid, against each other, and as d grows.

Run ``python -m benchmarks.paper``. Each row is the ratio of two costs a step, measured in turns
within this run on one thread, after compiling. The exit status is 1 if a row misses its target.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import hierdo as hd
from hierdo import gallery

DT = 1e-3

Run = Callable[[int], None]
"""Takes the given number of further steps."""


def low_rank(operator: hd.Operator, u0: hd.TensorFunction, method: hd.Propagator) -> Run:
    """Steps through `hierdo.Stepper`, so with all that a user's run spends on each."""
    stepper = hd.Stepper(operator, u0, 0.0, dt=DT, propagator=method)
    return lambda steps: stepper.advance(stepper.t + steps * DT)


def full_grid(u0: hd.TensorFunction, velocity: Callable[..., list[np.ndarray]]) -> Run:
    """RK4 for ``u_t = v . grad u``. At these sizes, matrices differentiate faster than the FFT."""
    bases = u0.space.bases
    speeds = velocity(*np.ix_(*(basis.nodes for basis in bases)))
    matrices = [basis.derivative(1) for basis in bases]
    u = u0.full()

    def slope(u: np.ndarray) -> np.ndarray:
        total = speeds[-1] * (u.reshape(-1, u.shape[-1]) @ matrices[-1].T).reshape(u.shape)
        for j in range(u.ndim - 1):
            stacked = u.reshape(-1, u.shape[j], int(np.prod(u.shape[j + 1 :])))
            total += speeds[j] * (matrices[j] @ stacked).reshape(u.shape)
        return total

    def run(steps: int) -> None:
        nonlocal u
        for _ in range(steps):
            a = slope(u)
            b = slope(u + DT / 2 * a)
            c = slope(u + DT / 2 * b)
            u = u + DT / 6 * (a + 2 * (b + c) + slope(u + DT * c))

    return run


def velocity_2d(x0: np.ndarray, x1: np.ndarray) -> list[np.ndarray]:
    return [np.sin(x0) + 3 * np.cos(x1), np.cos(x1)]


def velocity_4d(*x: np.ndarray) -> list[np.ndarray]:
    return [0.5 * np.cos(2 * x[1]), -0.3 * np.sin(3 * x[2]), -np.cos(4 * x[3]), 0.5 * np.sin(x[0])]


def coupled_train(d: int, rank: int = 5, n: int = 16) -> tuple[hd.Operator, hd.TensorFunction]:
    """Advection in which each variable is carried by the next, and a smooth start of that rank."""
    rng = np.random.default_rng(0)
    space = hd.Space([hd.Fourier(n)] * d)
    x = space.bases[0].nodes
    waves = np.array([x**0, np.sin(x), np.cos(x), np.sin(2 * x), np.cos(2 * x)])
    ranks = [1] + [rank] * (d - 1) + [1]
    cores = [
        np.einsum("akb,kn->anb", rng.normal(size=(a, len(waves), b)), waves)
        for a, b in zip(ranks[:-1], ranks[1:], strict=True)
    ]
    terms = (hd.Multiply(j + 1, np.sin) @ hd.Derivative(j) for j in range(d - 1))
    return sum(terms), hd.from_cores(space, cores)


def comparisons() -> Iterator[tuple[str, Run, Run, str, float]]:
    """A label, the two runs whose ratio counts, and its target."""
    for problem, velocity, target in [
        (gallery.advection_2d(), velocity_2d, 3),
        (gallery.advection_4d(), velocity_4d, 10),
    ]:
        name, operator, u0 = problem.name, problem.operator, problem.u0
        do = low_rank(operator, u0, hd.DO())
        yield f"{name}: full grid / DO", full_grid(u0, velocity), do, ">=", target
        bo, do = (low_rank(operator, u0, method) for method in (hd.BO(), hd.DO()))
        yield f"{name}: BO / DO", bo, do, "<=", 2
    heat = [gallery.heat_50d(d=d) for d in (500, 50)]
    large, small = (low_rank(problem.operator, problem.u0, hd.DO()) for problem in heat)
    yield "rank-one Expansion: d = 500 / d = 50", large, small, "<=", 12
    bo, do = (low_rank(*coupled_train(20), method) for method in (hd.BO(), hd.DO()))
    yield "rank-5 TreeTensor, d = 20: BO / DO", bo, do, "<=", 2
    for method in (hd.DO(), hd.BO()):
        large, small = (low_rank(*coupled_train(d), method) for d in (200, 20))
        yield f"rank-5 TreeTensor, {method!r}: d = 200 / d = 20", large, small, "<=", 12


def seconds_a_step(runs: tuple[Run, Run], steps: int, rounds: int) -> np.ndarray:
    """The best processor time of each run. They take turns, so that a busy machine slows both."""
    times = np.empty((rounds + 1, len(runs)))
    for row in times:
        for i, run in enumerate(runs):
            start = time.process_time()
            run(steps)
            row[i] = (time.process_time() - start) / steps
    return times[1:].min(axis=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10, help="steps in each timing")
    parser.add_argument("--rounds", type=int, default=10, help="timings of each run")
    options = parser.parse_args()
    missed = False
    print(f"{'':48}{'ms a step':>18}{'ratio':>8}  target")
    with threadpool_limits(1):
        for label, first, second, relation, target in comparisons():
            top, bottom = 1e3 * seconds_a_step((first, second), options.steps, options.rounds)
            met = top / bottom >= target if relation == ">=" else top / bottom <= target
            missed |= not met
            print(
                f"{label:48}{top:9.3f}{bottom:9.3f}{top / bottom:8.2f}  {relation} {target}"
                + ("" if met else "  MISSED"),
                flush=True,
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
