"""The one figure of a run: truth, QE and MAP, and how well they agree."""

import numpy as np
from matplotlib.figure import Figure

from kszhpc.data.result import Result
from kszhpc.inference.products.accuracy import Accuracy
from kszhpc.report.drawing import COLOURS, LABELS, coarse_map, show_map

MAPS = {"truth": "truth/velocity", "qe_filtered": "velocity_qe_filtered", "map": "velocity"}


def scores_of(result: Result) -> Accuracy | None:
    scored = result.group("scores")
    return Accuracy(scored | result.group("bands")) if scored else None


def overview(result: Result) -> Figure:
    """At the bin nearest z = 1. Without a truth, the last panel is the expected r(l)."""
    z = result["z"]
    chosen = int(np.argmin(np.abs(z - 1)))
    names = MAPS if "truth/velocity" in result else {"qe": "velocity_qe", **MAPS}
    maps = {n: coarse_map(result, p, chosen) for n, p in names.items() if p in result}
    # Placed by hand: an automatic layout draws everything twice, and this is part of every run.
    figure = Figure((14, 3.7), dpi=100)
    limit = float(np.nanpercentile(np.abs(maps.get("truth", maps["map"])), 99.5))
    for column, (name, values) in enumerate(maps.items()):
        axes = figure.add_axes((0.035 + 0.215 * column, 0.14, 0.19, 0.75))
        image = show_map(axes, values, result.patch, f"{LABELS[name]}, z = {z[chosen]:.2f}", limit)
    figure.colorbar(image, figure.add_axes((0.665, 0.14, 0.008, 0.75))).ax.set_title(
        "km/s", size=10
    )

    axes = figure.add_axes((0.76, 0.14, 0.225, 0.75))
    if scores := scores_of(result):
        near = np.argsort(np.abs(np.arange(len(z)) - chosen))[:5]
        for name in ("qe", "qe_filtered", "map"):
            r = scores.correlation(name, near)
            axes.plot(scores.arrays["ell"], r, ".-", color=COLOURS[name], label=LABELS[name])
        axes.set_title(f"correlation with the truth, {len(near)} bins")
    else:
        signal = result["theory/velocity_cl"][chosen]
        first = int(min(result.patch.l_step))
        squares = {
            "qe": signal / (signal + result["errors/qe_noise_cl"][chosen]),
            "map": np.maximum(1 - result["errors/velocity_cl"][chosen] / signal, 0),
        }
        for name, square in squares.items():
            ell = np.arange(first, len(square))
            axes.plot(ell, np.sqrt(square[first:]), color=COLOURS[name], label=LABELS[name])
        axes.set_title("expected correlation with the truth")
    axes.set(xlabel="multipole l", ylabel="r(l)", ylim=(-0.1, 1.02))
    axes.set_xlim(0, result.attributes["l_split"])
    axes.legend(frameon=False, loc="upper right")
    return figure
