"""What a model of the inputs leaves unexplained: white noise, errors that last, and a load that drifts.

In the basis of cosines, a random walk and white noise both have a diagonal covariance, and any smooth
spectrum nearly has. So dividing each cosine by its deviation makes the errors white, and least squares on
those is maximum likelihood. The constant is left out, since the level is unknown.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.optimize import nnls

from runtime.arrays import Array

_SLOWEST_ERROR = 0.1  # of the log's length. What lasts longer is drift
_BANDS, _ROUNDS = 80, 25
# No real plant is linear to better than about 2% of its output's deviation. A fit that chased less would
# spend its modes on that, and leave the slow part of the response to the loads.
_FLOOR = 0.02**2


def cosines(columns: Array) -> Array:
    return np.asarray(dct(columns, norm="ortho", axis=0))[1:]


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Of one output. Its spectrum is a sum of fixed shapes, the last two of which never come back."""

    corners: Array
    """Of the errors that last, in radians a reading."""
    ringing: tuple[complex, ...]
    """The plant's own poles that oscillate, which noise on its state excites."""
    sizes: Array

    @classmethod
    def of(cls, powers: Array, ringing: tuple[complex, ...] = (), *, drifts: bool = True) -> "Disturbance":
        """The likeliest, for the squares of a series' cosines."""
        corners = 3.0 ** -np.arange(max(np.log(_SLOWEST_ERROR * len(powers)) / np.log(3), 1))
        shapes = cls(corners, ringing, np.empty(0))._shapes(len(powers))
        if not drifts:
            shapes[:, -2:] = 0
        starts = np.unique(np.geomspace(1, len(powers), _BANDS, endpoint=False).astype(int) - 1)
        counts = np.diff(starts, append=len(powers))
        shapes, powers = (
            np.add.reduceat(shapes, starts) / counts[:, None],
            np.add.reduceat(powers, starts) / counts,
        )
        powers, sizes = np.maximum(powers, 1e-20), np.zeros(len(shapes.T))
        spectrum = np.exp(
            np.convolve(np.pad(np.log(powers + _FLOOR), 2, mode="edge"), np.full(5, 0.2), "valid")
        )
        for turn in range(_ROUNDS):  # by Fisher's scoring, in half steps
            rows = shapes * (np.sqrt(counts) / spectrum)[:, None]
            lengths = np.linalg.norm(rows, axis=0) + 1e-300
            found = (
                nnls(rows / lengths, (powers - _FLOOR) * np.sqrt(counts) / spectrum, maxiter=1000)[0]
                / lengths
            )
            sizes = (sizes + found) / 2 if turn else found
            spectrum, before = shapes @ sizes + _FLOOR, spectrum
            if np.abs(spectrum / before - 1).max() < 0.01:
                break
        return cls(corners, ringing, sizes)

    def spectrum(self, count: int) -> Array:
        return np.asarray(self._shapes(count) @ self.sizes + _FLOOR)

    def loss(self, errors: Array) -> float:
        """The negative log-likelihood of a series."""
        spectrum = self.spectrum(len(errors) - 1)
        return float((cosines(errors) ** 2 / spectrum + np.log(spectrum)).sum() / 2)

    def _shapes(self, count: int) -> Array:
        angles = np.pi * np.arange(1, count + 1)[:, None] / (count + 1)
        walk, turned = 4 * np.sin(angles / 2) ** 2, np.exp(1j * angles)
        poles = np.array(self.ringing, complex)
        rings = np.abs((turned - poles) * (turned - poles.conj())) ** -2.0
        lasting = 1 / (walk + self.corners**2)
        # A load that drifts is often felt through a lag.
        return np.hstack([np.ones_like(walk), rings, lasting, lasting**2, 1 / walk, lasting[:, -1:] / walk])
