"""The part of a CAR, CEA or TAN image that surrounds a patch."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from kszhpc.config.survey_files import SkyMap
from kszhpc.data.fitsfile import choose_hdu, open_fits, settle
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.sky.projection import Positions, Projection, celestial_wcs, sample_modes
from kszhpc.sky.windows import MARGIN_PIXELS, edge_fade, low_pass

CYLINDRICAL = ("CAR", "CEA", "MER")
MAX_CUTOUT_PIXELS = 2**30


class RectangularRegion:
    """A box of the image's own pixels. It may wrap in longitude, and on CAR cross a pole."""

    def __init__(self, source: SkyMap, key: str, hdu: Any, projection: Projection) -> None:
        self._source, self._key, self._unit = source, key, hdu.header.get("BUNIT")
        path, self._stored = source.path, hdu.shape
        try:
            self._wcs = celestial_wcs(hdu.header)
        except (ValueError, KeyError) as error:
            raise InputError(
                f"{path}: its WCS cannot be read ({error}). Mend the header."
            ) from None
        kind = self._wcs.wcs.ctype[0] if self._wcs.naxis == 2 else ""
        stated = {"RA--": "equatorial", "GLON": "galactic"}.get(kind[:4])
        if stated is None or hdu.header.get("CTYPE1") != kind:
            raise InputError(
                f"{path}: this image has no sky coordinates with RA or GLON along its first axis "
                f"(CTYPE1 is {hdu.header.get('CTYPE1')!r}). Save it with a WCS, as pixell does."
            )
        self.frame = settle(path, f"{key}.frame", stated, source.frame, "")
        self.planes = math.prod(self._stored[:-2])
        step = self._wcs.pixel_scale_matrix
        upright = kind[5:] in CYLINDRICAL and self._wcs.wcs.crval[1] == 0 and step[0, 1] == 0
        self._period = 360 / abs(step[0, 0]) if upright else None
        self._poles = None
        if upright and kind[5:] == "CAR":
            self._poles = np.sort(self._wcs.wcs.crpix[1] - 1 + np.array([-90, 90]) / step[1, 1])
        self._choose_box(projection)

    def _pixel_coordinates(self, positions: Positions, near_x: float) -> tuple[Array, Array]:
        lon, lat, _ = positions.to(self.frame)
        x, y = self._wcs.wcs_world2pix(lon, lat, 0)
        if self._period:
            x = near_x + (x - near_x + self._period / 2) % self._period - self._period / 2
        return y, x

    def _sizes(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The height and width in radians of pixels."""

        def distance(dy: float, dx: float) -> Array:
            a, b = (self._at(y + s * dy, x + s * dx).vectors() for s in (-0.01, 0.01))
            return np.asarray(np.linalg.norm(a - b, axis=0) * 50)

        return distance(1, 0), distance(0, 1)

    def _at(self, y: Array, x: Array) -> Positions:
        y, x = np.broadcast_arrays(y, x)
        if self._poles is not None and self._period:
            y, x = self._folded(y, x)
        if self._period:
            middle = self._wcs.wcs.crpix[0] - 1
            x = middle + (x - middle + self._period / 2) % self._period - self._period / 2
        lon, lat = self._wcs.wcs_pix2world(x, y, 0)
        return Positions(np.nan_to_num(lon), np.nan_to_num(lat), self.frame)

    def _folded(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Rows beyond a pole are the rows before it, half a turn round."""
        assert self._poles is not None and self._period
        inside = np.clip(y, *self._poles)
        return 2 * inside - y, x + (np.abs(inside - y) > 1e-6) * self._period / 2

    def _choose_box(self, projection: Projection) -> None:
        ny, nx = self._stored[-2:]
        self._middle_x = self._pixel_coordinates(projection.centre, (nx - 1) / 2)[1][0]
        y, x = self._pixel_coordinates(projection.positions, self._middle_x)
        if not ((y > -1) & (y < ny) & ((x > -1) & (x < nx) | bool(self._period))).any():
            raise InputError(
                f"{self._source.path}: this map does not reach the patch. Check "
                "prepare.centre_deg and prepare.frame."
            )
        y, x = (v[np.isfinite(y + x)] for v in (np.clip(y, -ny, 2 * ny), x))
        x = x if self._period else np.clip(x, -nx, 2 * nx)
        sample = slice(None, None, 1 + len(y) // 1009)
        heights, widths = self._sizes(y[sample], x[sample])
        self.pixel_rad = (float(np.median(heights)), float(np.median(widths)))
        self._largest = (float(heights.max()), float(widths.max()))
        self.l_limit = math.pi / max(self._largest)
        spans = []
        for v, size in zip((y, x), self.pixel_rad, strict=True):
            margin = math.ceil(MARGIN_PIXELS * max(1, projection.patch.pixel_rad / size))
            first = math.floor(v.min()) - margin - 2
            count = scipy.fft.next_fast_len(math.ceil(v.max()) + margin + 3 - first)
            spans.append((np.arange(first, first + count), margin))
        (self._rows, self._margin_y), (self._columns, self._margin_x) = spans
        self.shape = (len(self._rows), len(self._columns))
        if math.prod(self.shape) > MAX_CUTOUT_PIXELS:
            raise InputError(
                f"{self._source.path}: the patch covers {math.prod(self.shape):.2g} of its pixels; "
                f"the limit is {MAX_CUTOUT_PIXELS:.2g}. Use a smaller patch, or downgrade the map."
            )

    def default_plane(self) -> int:
        field = self._source.field or 0
        if isinstance(field, str) or not 0 <= field < self.planes:
            raise InputError(
                f"{self._source.path}: {self._key}.field must be a plane's number, 0 to "
                f"{self.planes - 1}."
            )
        return field

    def unit(self, plane: int) -> str | None:
        return self._unit or None

    def read(self, plane: int) -> Array:
        ny, nx = self._stored[-2:]
        values = np.full(self.shape, np.nan, np.float32)
        rows, shifts = self._rows.astype(float), np.zeros(len(self._rows))
        if self._poles is not None:
            rows, shifts = self._folded(rows, shifts)
        with open_fits(self._source.path, self._key) as hdus:
            image = choose_hdu(hdus, self._source.hdu, self._source.path).section
            leading = tuple(int(i) for i in np.unravel_index(plane, self._stored[:-2]))
            for shift in np.unique(shifts):
                columns = self._columns + shift
                if self._period:
                    columns = (columns + 0.5) % self._period - 0.5
                out_y, in_y = _present(np.where(shifts == shift, rows, -1), ny)
                out_x, in_x = _present(columns, nx)
                for run in np.split(np.arange(len(in_x)), np.flatnonzero(np.diff(in_x) != 1) + 1):
                    if run.size and in_y.size:
                        low, high = int(in_y.min()), int(in_y.max()) + 1
                        span = slice(int(in_x[run[0]]), int(in_x[run[-1]]) + 1)
                        block = image[*leading, low:high, span].reshape(high - low, -1)
                        values[np.ix_(out_y, out_x[run])] = block[in_y - low]
        return values.ravel()

    def positions(self) -> Positions:
        lon, lat, frame = self._at(self._rows[:, None], self._columns)
        return Positions(lon.ravel(), lat.ravel(), frame)

    @cached_property
    def _row_sizes(self) -> tuple[Array, Array]:
        return self._sizes(self._rows.astype(float), np.asarray(self._middle_x))

    def areas_sr(self) -> Array:
        if self._period:
            return np.repeat(np.prod(self._row_sizes, axis=0), self.shape[1])
        return np.asarray(np.prod(self._sizes(self._rows[:, None], self._columns), axis=0))

    def neighbours(self, places: Array) -> Array:
        y, x = np.divmod(places, self.shape[1])
        steps = np.array([(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if j or i])
        return self._place(y + steps[:, :1], x + steps[:, 1:])

    def _place(self, y: Array, x: Array) -> Array:
        inside = (y >= 0) & (y < self.shape[0]) & (x >= 0) & (x < self.shape[1])
        return np.where(inside, y * self.shape[1] + x, -1).astype(np.int64)

    def nearest(self, positions: Positions) -> Array:
        y, x = self._pixel_coordinates(positions, self._middle_x)
        return self._place(np.rint(y) - self._rows[0], np.rint(x) - self._columns[0])

    def interpolate(
        self, values: Array, positions: Positions, l_pass: float, l_stop: float
    ) -> Array:
        """By a non-uniform FFT, which keeps every mode that the pixels hold."""
        image = values.reshape(self.shape).astype(np.float32)
        for axis, margin in enumerate((self._margin_y, self._margin_x)):
            image *= np.expand_dims(edge_fade(self.shape[axis], margin), 1 - axis)
        turns_y, turns_x = (2 * np.pi * np.fft.fftfreq(n) for n in self.shape)
        keep_y, keep_x = (
            np.flatnonzero(np.abs(turns) <= l_stop * size)
            for turns, size in zip((turns_y, turns_x), self._largest, strict=True)
        )
        modes = scipy.fft.fft(image, axis=1, norm="forward")[:, keep_x]
        if self._period:  # pixels narrow towards the poles, so each row has its own multipoles
            widths = np.maximum(self._row_sizes[1], 1e-12)[:, None]
            modes *= low_pass(np.abs(turns_x[keep_x]) / widths, l_stop, 1.05 * l_stop)
        modes = scipy.fft.fft(modes, axis=0, norm="forward")[keep_y]
        ell = np.hypot(turns_y[keep_y, None] / self._largest[0], turns_x[keep_x] / self._largest[1])
        y, x = self._pixel_coordinates(positions, self._middle_x)
        places = np.stack(
            [(y - self._rows[0]) / self.shape[0], (x - self._columns[0]) / self.shape[1]], -1
        )
        return sample_modes(
            modes * low_pass(ell, l_pass, l_stop), np.nan_to_num(places).reshape(-1, 2)
        ).reshape(y.shape)


def _present(coordinates: Array, count: int) -> tuple[Array, Array]:
    """Which coordinates fall on a pixel of the image, and on which."""
    pixels = np.rint(coordinates).astype(int)
    found = np.flatnonzero((np.abs(coordinates - pixels) < 0.02) & (pixels >= 0) & (pixels < count))
    return found, pixels[found]
