"""A `BinaryTree` subclass: keep coupled variables together, and the ranks stay small."""

import numpy as np

import hierdo as hd


class ParticleTree(hd.BinaryTree):
    """For ``count`` positions and then as many velocities: it halves the set of particles."""

    def __init__(self, count):
        self.count = count
        super().__init__(2 * count)

    def split(self, variables):
        particles = sorted({j % self.count for j in variables})
        if len(particles) == 1:
            return variables[:1], variables[1:]
        middle = particles[len(particles) // 2]
        left = [j for j in variables if j % self.count < middle]
        return left, [j for j in variables if j % self.count >= middle]


def main():
    # Free flight on a ring: each position gets tied to its own velocity, and to nothing else.
    count = 3
    bases = [hd.Fourier(8)] * count + [hd.Hermite(20)] * count
    flight = hd.Advection([hd.Coordinate(count + j) for j in range(count)] + [0] * count)
    factors = [lambda x: 1 + 0.5 * np.cos(x)] * count + [lambda v: np.exp(-(v**2) / 2)] * count

    point = np.random.default_rng(0).uniform(-1, 1, 2 * count)
    x, v = point[:count], point[count:]
    exact = np.prod((1 + 0.5 * np.cos(x - v)) * np.exp(-(v**2) / 2))

    ranks = []
    for tree in (hd.TTTree(2 * count), ParticleTree(count)):
        start = hd.product(hd.Space(bases, tree), factors)
        end = hd.solve(flight, start, (0, 1), tol=1e-4).u[-1].round(1e-4)
        error = abs(end(*point) / exact - 1)
        print(f"{type(tree).__name__}: rank {end.max_rank}, {end.size} numbers, error {error:.1e}")
        assert error < 1e-3
        ranks.append(end.max_rank)
    assert ranks[1] < ranks[0] / 4


if __name__ == "__main__":
    main()
