"""The part of a HEALPix map that surrounds a patch."""

import math
from functools import cached_property
from typing import Any

import ducc0
import healpy as hp
import numpy as np
import scipy.fft

from kszhpc.config.survey_files import SkyMap
from kszhpc.data.fitsfile import choose_hdu, open_fits, settle, table_chunks
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.sky.projection import Positions, Projection, sample_modes, threads
from kszhpc.sky.windows import MARGIN_PIXELS, edge_fade, low_pass, smooth_step

MAX_NSIDE = 8192
INDEX_COLUMNS = ("PIXEL", "HPIX", "HPXPIXEL", "PIX", "IPIX")
USUAL_COLUMNS = ("TEMPERATURE", "I_STOKES", "T", "I", "SIGNAL", "FRACGOOD", "MASK")
FRAMES = {
    **dict.fromkeys(("C", "Q", "EQU", "EQUATORIAL", "CELESTIAL", "ICRS"), "equatorial"),
    **dict.fromkeys(("G", "GAL", "GALACTIC"), "galactic"),
}


class HealpixRegion:
    """A disc of pixels, in RING order whatever the file's."""

    def __init__(self, source: SkyMap, key: str, hdu: Any, projection: Projection) -> None:
        self._source, self._key, header = source, key, hdu.header
        path, names = source.path, hdu.columns.names
        self._index = next((n for n in names if n.upper() in INDEX_COLUMNS), None)
        if self._index is None and str(header.get("INDXSCHM", "")).upper() == "EXPLICIT":
            self._index = names[0]
        self._columns = [n for n in names if n != self._index]
        self._units = [hdu.columns[n].unit or header.get("BUNIT") for n in self._columns]
        self.planes = len(self._columns)
        if not self.planes:
            raise InputError(f"{path}: this table lists pixels but has no column of values.")
        stored = header["NAXIS2"] * math.prod(hdu.columns.dtype[self._columns[0]].shape)
        self.nside = int(header.get("NSIDE", 0) or round(math.sqrt(stored / 12)))
        if not 1 <= self.nside <= MAX_NSIDE:
            raise InputError(
                f"{path}: Nside is {self.nside}; the limit is {MAX_NSIDE}. Downgrade it."
            )
        if self._index is None and stored != 12 * self.nside**2:
            raise InputError(
                f"{path}: it has {stored} pixels, where Nside {self.nside} has "
                f"{12 * self.nside**2}, and no column of pixel numbers."
            )
        stated = {"RING": "ring", "NEST": "nested"}.get(str(header.get("ORDERING")).upper()[:4])
        if stated is None and header.get("NEST") in (0, 1):
            stated = "nested" if header["NEST"] else "ring"
        ordering = settle(path, f"{key}.ordering", stated, source.ordering, '"ring" or "nested"')
        self._nested = ordering == "nested"
        system = str(header.get("COORDSYS", "")).strip().upper()
        if system.startswith("E") and system not in FRAMES and source.frame is None:
            raise InputError(
                f"{path}: COORDSYS = {system} means ecliptic, which is not supported. Rotate the "
                f"map, or set {key}.frame if it is really equatorial."
            )
        self.frame = settle(
            path, f"{key}.frame", FRAMES.get(system), source.frame, '"equatorial" or "galactic"'
        )
        size = hp.nside2resol(self.nside)
        self.pixel_rad, self.l_limit = (size, size), 3.0 * self.nside - 1
        self._centre = projection.centre.to(self.frame).vectors()[:, 0]
        self._margin = MARGIN_PIXELS * max(size, projection.patch.pixel_rad)
        self._radius = projection.radius_rad + 2 * size + self._margin

    @cached_property
    def _pixels(self) -> Array:
        disc = hp.query_disc(self.nside, self._centre, min(self._radius, math.pi))
        return np.asarray(disc, np.int32)

    def _locate(self, pixels: Array) -> Array:
        places = np.searchsorted(self._pixels, pixels.astype(np.int32))
        return np.where(
            self._pixels[np.minimum(places, len(self._pixels) - 1)] == pixels, places, -1
        )

    def default_plane(self) -> int:
        field, upper = self._source.field, [name.upper() for name in self._columns]
        if field is None:
            usual = [upper.index(name) for name in USUAL_COLUMNS if name in upper]
            if usual or self.planes == 1:
                return usual[0] if usual else 0
        elif isinstance(field, int) and 0 <= field < self.planes:
            return field
        elif str(field).upper() in upper:
            return upper.index(str(field).upper())
        raise InputError(
            f"{self._source.path}: set {self._key}.field to one of its columns, {self._columns}."
        )

    def unit(self, plane: int) -> str | None:
        return self._units[plane] or None

    def read(self, plane: int) -> Array:
        values, first = np.full(len(self._pixels) + 1, np.nan, np.float32), 0
        wanted = self._pixels
        if self._nested:
            wanted = hp.ring2nest(self.nside, wanted).astype(np.int32)
        order = np.argsort(wanted) if self._nested else None
        wanted = wanted if order is None else wanted[order]
        names = [self._columns[plane], *([self._index] if self._index else [])]
        with open_fits(self._source.path, self._key) as hdus:
            hdu = choose_hdu(hdus, self._source.hdu, self._source.path)
            for column, *index in table_chunks(hdu, names):
                column = column.ravel()
                if index:
                    values[self._locate(self._ring(index[0].ravel()))] = column
                    continue
                part = slice(
                    *np.searchsorted(wanted, np.array([first, first + len(column)], np.int32))
                )
                values[part if order is None else order[part]] = column[wanted[part] - first]
                first += len(column)
        return values[:-1]

    def _ring(self, pixels: Array) -> Array:
        if not ((pixels >= 0) & (pixels < 12 * self.nside**2)).all():
            raise InputError(
                f"{self._source.path}: {self._index} is not a pixel number at Nside {self.nside}."
            )
        pixels = pixels.astype(np.int64)
        return np.asarray(hp.nest2ring(self.nside, pixels) if self._nested else pixels)

    def positions(self) -> Positions:
        lon, lat = hp.pix2ang(self.nside, self._pixels, lonlat=True)
        return Positions(lon, lat, self.frame)

    def areas_sr(self) -> Array:
        return np.broadcast_to(np.float32(hp.nside2pixarea(self.nside)), len(self._pixels))

    def neighbours(self, places: Array) -> Array:
        if not places.size:
            return np.zeros((8, 0), int)
        return self._locate(hp.get_all_neighbours(self.nside, self._pixels[places]))

    def nearest(self, positions: Positions) -> Array:
        lon, lat, _ = positions.to(self.frame)
        return self._locate(hp.ang2pix(self.nside, lon, lat, lonlat=True))

    @cached_property
    def _fade(self) -> Array:
        """Takes the map to zero across the disc's margin."""
        if self._radius >= math.pi:
            return np.ones(1, np.float32)
        parts = []
        for pixels in np.array_split(self._pixels, 1 + len(self._pixels) // 2**22):
            angle = np.arccos(np.clip(self._centre @ hp.pix2vec(self.nside, pixels), -1, 1))
            parts.append(smooth_step((self._radius - angle) / self._margin).astype(np.float32))
        return np.concatenate(parts)

    def interpolate(
        self, values: Array, positions: Positions, l_pass: float, l_stop: float
    ) -> Array:
        """Through spherical harmonics, transforming only the rings that cross the disc."""
        l_max = int(min(l_stop, self.l_limit))
        rings = ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info()
        first, last = (
            np.searchsorted(rings["ringstart"], self._pixels[[0, -1]].astype(np.uint64), "right")
            - 1
        )
        rings = {name: np.array(array[first : last + 1]) for name, array in rings.items()}
        offset = int(rings["ringstart"][0])
        rings["ringstart"] -= np.uint64(offset)
        pixels = np.zeros((1, int(rings["nphi"].sum())), np.float32)
        pixels[0, self._pixels - offset] = values * self._fade
        common = {"lmax": l_max, "spin": 0, "nthreads": threads()}
        area = np.float32(hp.nside2pixarea(self.nside))
        alm = ducc0.sht.adjoint_synthesis(map=pixels, **rings, **common) * area
        for _ in range(3 if l_max > 1.5 * self.nside else 1):
            residual = pixels - ducc0.sht.synthesis(alm=alm, **rings, **common)
            alm += ducc0.sht.adjoint_synthesis(map=residual, **rings, **common) * area
        alm[0] *= low_pass(np.arange(l_max + 1), l_pass, l_max + 1)[hp.Alm.getlm(l_max)[0]]
        return _evaluate(alm, positions.to(self.frame), common)


def _evaluate(alm: Array, positions: Positions, common: dict[str, int]) -> Array:
    """On evenly spaced rings over the positions' latitudes alone, then by a non-uniform FFT."""
    theta, phi = np.radians(90 - positions.lat_deg).ravel(), np.radians(positions.lon_deg).ravel()
    step, margin = np.pi / (1.3 * common["lmax"] + 1), 2 * MARGIN_PIXELS
    rows, columns = (
        ducc0.fft.good_size(int(n))
        for n in (np.ptp(theta) / step + 2 * margin + 4, 2 * common["lmax"] + 2)
    )
    first = theta.min() - (margin + 1) * step
    along = (first + step * np.arange(rows) + np.pi) % (2 * np.pi) - np.pi  # negative past a pole
    image = ducc0.sht.synthesis(
        alm=alm,
        theta=np.abs(along),
        phi0=np.pi * (along < 0),
        nphi=np.full(rows, columns, np.uint64),
        ringstart=np.arange(rows, dtype=np.uint64) * np.uint64(columns),
        **common,
    ).reshape(rows, columns)
    image *= edge_fade(rows, margin)[:, None]
    turns = np.stack([(theta - first) / (step * rows), phi / (2 * np.pi)], axis=1)
    return sample_modes(scipy.fft.fft2(image, norm="forward"), turns).reshape(
        positions.lon_deg.shape
    )
