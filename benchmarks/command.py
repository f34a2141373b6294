"""The command line that the benchmarks share."""

import argparse
from collections.abc import Callable, Mapping

from .measure import Report, one_thread

Part = Callable[[Report, int], None]
"""Adds its figures to a report, timing each run the given number of times."""


def count(text: str) -> int:
    """A whole number of one or more."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def make_parser(module: str, description: str | None, repeats: int = 3) -> argparse.ArgumentParser:
    """A parser that has ``--repeats``."""
    parser = argparse.ArgumentParser(
        f"python -m {module}",
        description=description,
        epilog="The exit status is 1 if a figure misses its limit.",
    )
    parser.add_argument(
        "--repeats", type=count, default=repeats, help=f"timings a run (default: {repeats})"
    )
    return parser


def run_parts(
    name: str, description: str | None, parts: Mapping[str, Part], repeats: int = 3
) -> int:
    """Run the parts that the command line names, or all, and return the exit status."""
    parser = make_parser(f"benchmarks.{name}", description, repeats)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    report = Report()
    with one_thread():
        for part in arguments.only:
            parts[part](report, arguments.repeats)
    return int(report.missed)
