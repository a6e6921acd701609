"""The corner plot of a fit, from its covariance or from its samples."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from kszhpc.report.drawing import COLOURS, panels

RADII = (2.486, 1.515)  # of the 95% and 68% regions in two dimensions, in σ


def corner(fit: dict[str, Any]) -> Figure | None:
    shown = [i for i, name in enumerate(fit["parameters"]) if fit[name]["sigma"] is not None]
    if not shown:
        return None
    names = [fit["parameters"][i] for i in shown]
    mean = np.array([fit[name]["mean"] for name in names])
    covariance = np.array(fit["covariance"], float)[np.ix_(shown, shown)]
    sigma, size = np.sqrt(np.diag(covariance)), 2.3 if len(names) > 1 else 3.5
    figure, axes = panels(len(names), len(names), size, size)
    angle, grid = np.linspace(0, 2 * np.pi, 120), np.linspace(-3.5, 3.5, 120)
    limits = mean[:, None] + sigma[:, None] * grid[[0, -1]]
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_visible(False)
            continue
        if column == row:
            panel.plot(mean[row] + sigma[row] * grid, np.exp(-(grid**2) / 2), color=COLOURS["map"])
            panel.set(yticks=[], title=f"{mean[row]:.4g} ± {sigma[row]:.2g}", ylim=(0, 1.05))
        else:
            tilt = np.arccos(np.clip(covariance[row, column] / sigma[row] / sigma[column], -1, 1))
            for radius in RADII:
                x = mean[column] + sigma[column] * radius * np.cos(angle)
                y = mean[row] + sigma[row] * radius * np.cos(angle + tilt)
                panel.fill(x, y, color=COLOURS["map"], alpha=0.35)
            panel.set(ylim=limits[row], ylabel=names[row] * (column == 0))
        panel.set(xlim=limits[column], xlabel=names[column] * (row == len(names) - 1))
        panel.locator_params(nbins=4)
    return figure


def sampled_corner(fit: dict[str, Any], directory: Path) -> Figure | None:
    if not (path := directory / f"{fit['samples']}.txt").exists():
        return corner(fit)
    weights, _, *points = np.loadtxt(path, ndmin=2).T
    names = [name for name in fit["parameters"] if "median" in fit[name]]
    size = 2.3 if len(names) > 1 else 3.5
    figure, axes = panels(len(names), len(names), size, size)
    ranges = [np.array(fit[name]["interval_95"]) for name in names]
    grids = [ends[0] + np.linspace(-0.4, 1.4, 40) * np.ptp(ends) for ends in ranges]
    for (row, column), panel in np.ndenumerate(axes):
        found = fit[names[row]]
        if column > row:
            panel.set_visible(False)
            continue
        if column == row:
            panel.plot(
                grids[row],
                gaussian_kde(points[row], weights=weights)(grids[row]),
                color=COLOURS["map"],
            )
            low, high = np.subtract(found["interval_68"], found["median"])
            panel.set(
                yticks=[], title=f"{found['median']:.3g} {high:+.2g} {low:+.2g}", ylim=(0, None)
            )
        else:
            mesh = np.meshgrid(grids[column], grids[row])
            density = gaussian_kde([points[column], points[row]], weights=weights)(
                np.reshape(mesh, (2, -1))
            )
            falling = np.sort(density)[::-1]
            for level in np.interp([0.95, 0.68], np.cumsum(falling) / falling.sum(), falling):
                panel.contourf(
                    *mesh,
                    density.reshape(40, 40),
                    [level, np.inf],
                    colors=COLOURS["map"],
                    alpha=0.35,
                )
            panel.set_ylabel(names[row] * (column == 0))
        panel.set(xlim=grids[column][[0, -1]], xlabel=names[column] * (row == len(names) - 1))
        panel.locator_params(nbins=4)
    return figure
