"""Latitude and longitude, as metres east and north of an origin.

The map is stereographic, so it keeps angles, has no seam at the date line, and can be inverted anywhere. Its
scale is that of the WGS 84 ellipsoid at the origin. It errs by 0.02% at 100 km, and by 1% at 1,000 km.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from runtime.arrays import Array

OUTPUTS = "x", "y"
LATITUDE = re.compile(r"(.*[^a-z])?lat(itude)?([ _]?[(\[]?(deg(rees)?|°)[)\]]?)?", re.IGNORECASE)
LONGITUDE = re.compile(r"(.*[^a-z])?(lon|lng|long(itude)?)([ _]?[(\[]?(deg(rees)?|°)[)\]]?)?", re.IGNORECASE)
_EQUATOR, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3


class Origin(NamedTuple):
    latitude: float
    longitude: float

    def metres(self, fixes: Array) -> Array:
        """(east, north) for each (longitude, latitude) along the last axis."""
        apart, latitude = np.radians(fixes[..., 0] - self.longitude), np.radians(fixes[..., 1])
        sin, cos, radii = self._shape()
        across = np.cos(latitude) * np.cos(apart)
        east, north = np.cos(latitude) * np.sin(apart), cos * np.sin(latitude) - sin * across
        halved = np.maximum(1 + sin * np.sin(latitude) + cos * across, 1e-12) / 2
        return np.asarray(np.stack([east / halved, north / halved], axis=-1) * radii)

    def degrees(self, points: Array) -> Array:
        """The inverse."""
        sin, cos, radii = self._shape()
        east, north = np.moveaxis(np.clip(points / radii, -1e9, 1e9), -1, 0)
        up = 1 - (east**2 + north**2) / 4
        across, height = cos * up - sin * north, sin * up + cos * north
        longitude = (self.longitude + np.degrees(np.arctan2(east, across)) + 180) % 360 - 180
        return np.stack([longitude, np.degrees(np.arctan2(height, np.hypot(east, across)))], axis=-1)

    def _shape(self) -> tuple[float, float, tuple[float, float]]:
        """The sine and cosine of its latitude, and the earth's radii of curvature to the east and north."""
        sin, cos = math.sin(math.radians(self.latitude)), math.cos(math.radians(self.latitude))
        squashed = 1 - _ECCENTRICITY_SQUARED * sin**2
        east = _EQUATOR / math.sqrt(squashed)
        return sin, cos, (east, east * (1 - _ECCENTRICITY_SQUARED) / squashed)


def to_metres(y: Array, places: list[int], origin: Origin | None) -> Origin | None:
    """Changes the longitude and latitude in these places of a reading, or of a row for each, into metres.

    Returns the origin, which is the first fix if there was none. A receiver that has no fix often says 0, 0.
    """
    fixes = y[..., places]
    is_fix = (np.abs(fixes) <= (360, 90)).all(axis=-1) & fixes.any(axis=-1)
    if origin is None and is_fix.any():
        origin = Origin(*fixes.reshape(-1, 2)[is_fix.argmax(), ::-1].tolist())
    fixes[~is_fix] = np.nan
    y[..., places] = origin.metres(fixes) if origin else fixes
    return origin
