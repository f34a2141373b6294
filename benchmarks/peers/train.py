"""chain(d) as plain arrays: a matrix product operator and a start of rank one."""

from dataclasses import dataclass

import numpy as np

import hierdo as hd


@dataclass(frozen=True)
class Train:
    """``u' = G u`` from time 0 to 1.

    ``site`` has shape (4, n, n, 4), indexed by left bond, row, column and right bond. ``G`` is the
    product of one copy for each variable, entered at bond index 0 and left at the last.
    ``start`` holds the nodal cores (1, n, 1).
    """

    site: np.ndarray
    start: list[np.ndarray]

    @property
    def d(self) -> int:
        return len(self.start)

    def scaled_site(self, scale: complex) -> np.ndarray:
        """The ``site`` of ``scale * G``."""
        site = self.site.astype(np.result_type(scale, float))
        site[0, :, :, 1:] *= scale
        return site

    def operator(self, scale: float = 1.0) -> list[np.ndarray]:
        """The cores of ``scale * G``, with outer bonds of size one."""
        site = self.scaled_site(scale)
        return [site[:1], *[site] * (self.d - 2), site[..., -1:]]


def chain_train(problem: hd.gallery.Problem) -> Train:
    """The gallery's ``chain(d)``, with the start and the derivative matrices that hierdo uses."""
    basis = problem.u0.space.bases[0]
    n, x = basis.n, np.diag(basis.nodes)
    first, second = basis.derivative(1), basis.derivative(2)
    site = np.zeros((4, n, n, 4))
    site[0, :, :, 0] = site[3, :, :, 3] = np.eye(n)
    site[0, :, :, 3] = first @ x + second / 2
    site[0, :, :, 1], site[1, :, :, 3] = -0.3 * first, x
    site[0, :, :, 2], site[2, :, :, 3] = 0.1 * x, first
    return Train(site, list(problem.u0.to_cores()))
