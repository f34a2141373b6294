"""The peers, and for each row the cheapest settings that a search found to reach its error.

The search varied steps, rank and the method's own options, and measured as the benchmark does.
TeNPy's settings sit close to where its backward substeps blow up, so every run checks its error.
"""

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType

SIZES = (6, 20, 100)
ERRORS = (1e-4, 1e-6)

Row = tuple[int, float]
"""The number of variables and the error to reach."""


@dataclass(frozen=True)
class Peer:
    """A library, the keywords of its driver by row, and the rows where it is far behind."""

    title: str
    distribution: str
    settings: Mapping[Row, Mapping[str, float]]
    behind: Mapping[Row, str] = field(default_factory=dict)

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.title.lower()) is not None

    def driver(self) -> ModuleType:
        return importlib.import_module(f".with_{self.title.lower()}", __package__)

    def reason_to_skip(self, d: int, error: float, slow: bool) -> str | None:
        """Why a row has no run of this peer. With ``slow``, each row that has settings runs."""
        if not self.installed:
            return f"missing: pip install {self.distribution}"
        if (d, error) in self.behind and not (slow and (d, error) in self.settings):
            return f"skipped: {self.behind[d, error]}"
        return None


def _taylor(order: int, steps: int, rank: int) -> dict[str, float]:
    return {"order": order, "steps": steps, "rank": rank}


def _tdvp(steps: int, rank: int, opening: float, substeps: int, tol: float) -> dict[str, float]:
    return dict(steps=steps, rank=rank, opening=opening, substeps=substeps, krylov_tol=tol)


# SeeMPS and quimb run the same method, so the same settings serve both.
_TAYLOR = {
    (6, 1e-4): _taylor(3, 19, 4),
    (6, 1e-6): _taylor(4, 21, 7),
    (20, 1e-4): _taylor(3, 22, 5),
    (20, 1e-6): _taylor(5, 26, 8),
}
_UNTUNED = "not tuned, as it is several times slower than TeNPy already at 1e-4"

PEERS = {
    "tenpy": Peer(
        "TeNPy",
        "physics-tenpy",
        {
            (6, 1e-4): _tdvp(1, 4, 0.2, 1, 1e-5),
            (6, 1e-6): _tdvp(2, 7, 0.03, 2, 1e-8),
            (20, 1e-4): _tdvp(1, 5, 0.2, 2, 1e-7),
            (20, 1e-6): _tdvp(2, 7, 0.04, 2, 1e-9),
            (100, 1e-4): _tdvp(2, 5, 0.05, 1, 1e-6),
            (100, 1e-6): _tdvp(3, 8, 0.04, 4, 1e-9),
        },
    ),
    "seemps": Peer(
        "SeeMPS",
        "seemps",
        _TAYLOR | {(100, 1e-4): _taylor(3, 90, 6)},
        {(100, 1e-4): "several times slower than TeNPy", (100, 1e-6): _UNTUNED},
    ),
    "quimb": Peer(
        "quimb",
        "quimb",
        _TAYLOR | {(100, 1e-4): _taylor(3, 90, 6)},
        {
            (20, 1e-6): "several times slower than TeNPy",
            (100, 1e-4): "several times slower than TeNPy",
            (100, 1e-6): _UNTUNED,
        },
    ),
}
