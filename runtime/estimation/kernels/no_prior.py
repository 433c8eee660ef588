"""Filtering with no prior: the limit of a covariance P + k U U', as k grows without bound.

The columns of U span what no reading has determined yet. They are orthonormal in the units `sizes`.
"""

import numpy as np

from runtime.arrays import Array, inverse
from runtime.balancing import in_units

_SLIGHT = 1e-10
VAST = 1e10
"""The k that stands for no bound, when a covariance is published."""


def carried(A: Array, U: Array, sizes: Array) -> Array:
    """A basis of A U."""
    basis, lengths, _ = np.linalg.svd(A @ U / sizes[:, None], full_matrices=False)
    return np.asarray(sizes[:, None] * basis[:, lengths > 1e-14 * np.abs(in_units(A, sizes)).max()])


def gain(P: Array, U: Array, C: Array, S: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """For a reading C x + e, where S = C P C' + R.

    Returns the gain; what is still unknown afterwards; and rows for those combinations of the reading that
    show nothing of U, which alone have a likelihood. Those span a unit volume.
    """
    lengths = np.linalg.norm(C * sizes, axis=1)
    lengths = np.where(lengths > 0, lengths, np.sqrt(S.diagonal()) + (S.diagonal() == 0))
    left, strengths, right = np.linalg.svd(C @ U / lengths[:, None])
    count = int((strengths > _SLIGHT).sum())
    fixing = (U @ right[:count].T / strengths[:count]) @ (left[:, :count].T / lengths)
    spare = left[:, count:].T / lengths if count else np.eye(len(C))
    if not len(spare):
        return fixing, U @ right[count:].T, spare
    if count:  # otherwise they are the identity's
        heaviest_first = spare.T[np.argsort(lengths)]  # or the light rows would be lost in rounding
        spare = spare / np.exp(np.log(np.abs(np.linalg.qr(heaviest_first)[1].diagonal())).mean())
    K = fixing + (P @ C.T - fixing @ S) @ spare.T @ inverse(spare @ S @ spare.T) @ spare
    return K, U @ right[count:].T, spare
