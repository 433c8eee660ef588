"""Filtering with no prior: the limit of a covariance P + k U U', as k grows without bound.

The orthonormal columns of U span what no reading has determined yet.
"""

import numpy as np

from runtime.arrays import Array, inverse

_SLIGHT = 1e-10


def carried(A: Array, U: Array) -> Array:
    """An orthonormal basis of A U."""
    basis, sizes, _ = np.linalg.svd(A @ U, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-14 * np.abs(A).max()])


def gain(P: Array, U: Array, C: Array, S: Array) -> tuple[Array, Array, Array]:
    """For a reading C x + e, where S = C P C' + R.

    Returns the gain; what is still unknown afterwards; and orthonormal rows for those combinations of the
    reading that show nothing of U, which alone have a likelihood.
    """
    sizes = np.linalg.norm(C, axis=1)
    sizes[sizes == 0] = 1
    left, strengths, right = np.linalg.svd(C @ U / sizes[:, None])
    count = int((strengths > _SLIGHT).sum())
    fixing = (U @ right[:count].T / strengths[:count]) @ (left[:, :count].T / sizes)
    spare = np.linalg.qr(left[:, count:] / sizes[:, None])[0].T if count else np.eye(len(C))
    K = fixing + (P @ C.T - fixing @ S) @ spare.T @ inverse(spare @ S @ spare.T) @ spare
    return K, U @ right[count:].T, spare
