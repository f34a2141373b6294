"""The comparison as a picture: true error against time, a panel for each size."""

from pathlib import Path

from matplotlib.figure import Figure

from .comparison import OURS, Comparison
from .peers.settings import PEERS


def draw(comparisons: list[Comparison], path: Path) -> None:
    """Save the picture. hierdo's faint points are single runs, one for each tol that was tried."""
    sizes = sorted({comparison.d for comparison in comparisons})
    figure = Figure(figsize=(2.5 + 2.8 * len(sizes), 3.6), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0]
    names = [OURS, *(peer.title for peer in PEERS.values())]
    legend = {}
    for d, axes in zip(sizes, panels, strict=True):
        rows = [comparison for comparison in comparisons if comparison.d == d]
        trials = [trial for trial in rows[0].trials if trial.error < 1e-2]
        axes.loglog([t.seconds for t in trials], [t.error for t in trials], "C0.", alpha=0.35)
        for k, name in enumerate(names):
            if entries := [each.entries[name] for each in rows if name in each.entries]:
                seconds, errors = [e.seconds for e in entries], [e.error for e in entries]
                (legend[name],) = axes.loglog(seconds, errors, f"C{k}-", marker="osD^"[k % 4])
        for each in rows:
            axes.axhline(each.target, color="0.7", linestyle=":", zorder=0)
        axes.set(title=f"chain({d})", xlabel="seconds, one thread")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    panels[0].set_ylabel("true relative error")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
