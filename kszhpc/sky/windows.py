"""Tapers for masks and edges, and the windows of pixels."""

import numpy as np

from kszhpc.sky.patch import Array


def smooth_step(x: Array) -> Array:
    """0 below x = 0 and 1 above x = 1, with two continuous derivatives."""
    x = np.clip(x, 0, 1)
    return np.asarray(x - np.sin(2 * np.pi * x) / (2 * np.pi))


def taper(observed: Array, width_pixels: float, periodic: bool) -> Array:
    """Rises from 0 on unobserved pixels (and past the edge, unless periodic) to 1."""
    from scipy.ndimage import distance_transform_edt

    if periodic and observed.all():
        return np.ones(observed.shape)
    rim = int(width_pixels) + 1
    padded = np.pad(observed, rim, mode="wrap") if periodic else np.pad(observed, rim)
    return smooth_step(distance_transform_edt(padded)[rim:-rim, rim:-rim] / width_pixels)


def pixel_window(length: int, height_rad: float, width_rad: float) -> Array:
    """The window of averaging over a rectangular pixel, averaged over direction."""
    angle = (np.arange(16) + 0.5) * np.pi / 32
    turns = np.arange(length)[:, None] / (2 * np.pi)
    window = np.sinc(turns * height_rad * np.sin(angle)) * np.sinc(turns * width_rad * np.cos(angle))
    return np.asarray(window.mean(1))
