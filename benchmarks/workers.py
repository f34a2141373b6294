"""A sweep on a Dask cluster on this machine: two workers against one."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import hierdo as hd

from .command import count, make_parser
from .measure import Report, in_turns, ready


def final_density(end: float) -> hd.TensorFunction:
    """One run of the sweep."""
    return hd.gallery.chain(20).solve(t_span=(0, end), tol=1e-6, progress=False).u[-1]


@contextlib.contextmanager
def warm_client(workers: int) -> Iterator[Any]:
    """A client of worker processes on loopback, each with its kernels loaded."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            # The scheduler serves HTTP even with no dashboard: keep that on loopback too.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for address in client.nthreads():
            client.submit(final_density, 1.0, workers=[address], pure=False).result()
        yield client


def main() -> int:
    parser = make_parser("benchmarks.workers", __doc__)
    parser.add_argument("--runs", type=count, default=16, help="runs a sweep (default: 16)")
    arguments = parser.parse_args()
    if not importlib.util.find_spec("distributed"):
        raise SystemExit("distributed is missing: pip install 'hierdo[dask]'")
    ends = np.linspace(1, 1.1, arguments.runs).tolist()
    with warm_client(1) as one, warm_client(2) as two:
        setups = {k: ready(hd.sweep, final_density, ends, c) for k, c in ((1, one), (2, two))}
        alone, paired = in_turns(setups, arguments.repeats, warm_up=False).values()
    gap = max((u - v).norm() / u.norm() for u, v in zip(alone.result, paired.result, strict=True))
    report = Report()
    report.note(f"{len(ends)} runs of chain(20) on one worker: seconds", alone.seconds)
    report.at_least("Speed of two workers over one", alone.seconds / paired.seconds, 1.6)
    report.at_most("Largest relative difference between their results", gap, 1e-12)
    return int(report.missed)


if __name__ == "__main__":
    sys.exit(main())
