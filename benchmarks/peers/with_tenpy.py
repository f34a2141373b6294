"""TeNPy (Hauschild, Pollmann and others): one-site TDVP on a non-Hermitian operator."""

import math
from collections.abc import Callable

import numpy as np
from tenpy.algorithms.tdvp import SingleSiteTDVPEngine
from tenpy.linalg import np_conserved as npc
from tenpy.models.lattice import TrivialLattice
from tenpy.models.model import MPOModel
from tenpy.networks.mpo import MPO
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site
from tenpy.tools.optimization import temporary_level

from .train import Train


def _mpo(sites: list[Site], site: np.ndarray) -> MPO:
    signs = zip(site.shape, (1, 1, -1, -1), strict=True)
    legs = [npc.LegCharge.from_trivial(size, qconj=sign) for size, sign in signs]
    tensor = npc.Array.from_ndarray(site, legs, labels=["wL", "p", "p*", "wR"])
    return MPO(sites, [tensor] * len(sites), IdL=0, IdR=3, mps_unit_cell_width=len(sites))


def _propagator(sites: list[Site], site: np.ndarray, h: complex) -> MPO:
    """``exp(h G)`` to first order. All sites are alike, so one is exponentiated and repeated."""
    tensor = _mpo(sites[:1], site).make_U_II(h).get_W(0)
    return MPO(sites, [tensor] * len(sites), IdL=0, IdR=0, mps_unit_cell_width=len(sites))


def prepare(
    train: Train, steps: int, rank: int, opening: float, substeps: int, krylov_tol: float
) -> Callable[[], MPS]:
    """TDVP in ``steps`` equal steps from the time ``opening``.

    One-site TDVP cannot raise a rank, so ``substeps`` second-order steps of the W^II propagator
    (Zaletel, Mong, Karrasch, Moore and Pollmann) come first. A Taylor polynomial in their place
    leaves poorer weak modes, and up to a hundred times the error at d = 100. ``krylov_tol`` stops
    each Arnoldi iteration.
    """
    sites = [Site(npc.LegCharge.from_trivial(train.site.shape[1]))] * train.d
    pair = [_propagator(sites, train.site, opening / substeps * (1 + z) / 2) for z in (1j, -1j)]
    # The engine applies exp(-i t H), so H = i G.
    model = MPOModel(TrivialLattice(sites), _mpo(sites, train.scaled_site(1j)))
    norms = [float(np.linalg.norm(core)) for core in train.start]
    vectors = [core.ravel() / norm for core, norm in zip(train.start, norms, strict=True)]
    start = MPS.from_product_state(sites, vectors, unit_cell_width=train.d)
    start.norm = math.prod(norms)

    def solve() -> MPS:
        truncation = {"chi_max": rank, "svd_min": 1e-15, "trunc_cut": None}
        options = {
            "dt": (1 - opening) / steps,
            "N_steps": steps,
            "preserve_norm": False,
            "max_N_sites_per_ring": train.d,
            "lanczos_params": {"hermitian": False, "N_max": 20, "P_tol": krylov_tol},
        }
        with temporary_level("skip_arg_checks"):  # TeNPy's fastest mode.
            u = start.copy()
            for factor in pair * substeps:
                factor.apply(u, {"compression_method": "SVD", "trunc_params": truncation})
            SingleSiteTDVPEngine(u, model, options).run()
        return u

    return solve


def cores(state: MPS) -> list[np.ndarray]:
    tensors = [state.get_B(j, "B" if j else "Th") for j in range(state.L)]
    arrays = [tensor.transpose(["vL", "p", "vR"]).to_ndarray() for tensor in tensors]
    return [state.norm * arrays[0], *arrays[1:]]
