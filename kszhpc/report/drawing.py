"""The look that all figures share, and saving them."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from kszhpc.cluster.hdf5 import write_small
from kszhpc.sky.patch import Array, Patch

LABELS = {"truth": "truth", "qe": "QE", "qe_filtered": "filtered QE", "map": "MAP"}
COLOURS = {"truth": "black", "qe": "#D55E00", "qe_filtered": "#009E73", "map": "#0072B2"}


def panels(rows: int, columns: int, width: float = 3.6, height: float = 3.1) -> tuple[Figure, Any]:
    """A figure that needs no display, and its grid of axes."""
    figure = Figure((columns * width, rows * height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def style(name: str, label: str = "{}") -> dict[str, Any]:
    """The colour of an estimate, and its name within a label."""
    return {"color": COLOURS[name], "label": label.format(LABELS[name]), "markersize": 4}


def show_map(axes: Any, values: Array, patch: Patch, title: str, limit: float | None = None) -> Any:
    """A map in degrees from the patch's corner, on a colour scale centred on zero."""
    stride = 1 + max(values.shape) // 1024
    values = values[::stride, ::stride]
    limit = limit or float(np.nanpercentile(np.abs(values), 99.5)) or 1.0
    extent = (0, patch.nx * patch.pixel_arcmin / 60, 0, patch.ny * patch.pixel_arcmin / 60)
    axes.set(title=title, xlabel="degrees", facecolor="0.8")
    return axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent)


def render(figure: Figure, form: str) -> bytes:
    for axes in figure.axes:
        if axes.get_xscale() == "log":  # powers of ten are too few, and their minor labels collide
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    if engine := figure.get_layout_engine():  # once, or each saving would draw twice and redo it
        engine.execute(figure)
        figure.set_layout_engine(None)
    stream = io.BytesIO()
    figure.savefig(stream, format=form)
    return stream.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_small(path, render(figure, path.suffix[1:]))
