"""Bases from snapshots, by pyMOR's POD and DEIM. A snapshot is a row, or in time a matrix of rows."""

import numpy as np

from ...common.types import Array

# The method of snapshots squares the condition number, so its modes under this share are noise.
_RESOLVED = 1e-7
# A singular value under this share of the largest is rounding, by any method.
_ROUNDING = 1e-13
# Each history is first compressed by itself, with a tolerance that is this share of the final one.
_FINER = 0.1


def pod_basis(snapshots: Array, modes: int | None, tolerance: float | None) -> Array:
    """Return up to so many `modes` as rows, with singular values above the `relative_cut`."""
    cut = relative_cut(snapshots, tolerance)
    if snapshots.ndim > 2:
        compressed = (_pod(own, None, max(_FINER * cut, _ROUNDING)) for own in snapshots if own.any())
        snapshots = np.vstack([values[:, None] * rows for rows, values in compressed])
    return _pod(snapshots, modes, cut)[0]


def relative_cut(snapshots: Array, tolerance: float | None) -> float:
    """Return the least singular value to keep, over the largest. Without a `tolerance`, all are kept.

    That is a share of the snapshots' variation, since a constant offset would make all else look small.
    """
    if not snapshots.any():
        raise ValueError("the snapshots are all zero")
    if tolerance is None:
        return _RESOLVED
    rows = snapshots.reshape(-1, snapshots.shape[-1])
    variation = np.linalg.norm(rows - rows.mean(axis=0)) / np.linalg.norm(rows)
    return max(tolerance * float(variation), _ROUNDING)


def deim_basis(terms: Array, modes: int) -> tuple[Array, Array] | None:
    """Return the nodes at which to sample a term, and its basis as rows; None if it was always zero."""
    from pymor.algorithms.ei import deim
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    from ...adapters.pymor import quiet

    if not terms.any():
        return None
    with quiet():
        nodes, basis, _ = deim(NumpyVectorSpace.from_numpy(pod_basis(terms, modes, None).T), pod=False)
    return nodes, basis.to_numpy().T


def pod_options(modes: int | None, cut: float) -> dict:
    """Return the arguments of pyMOR's POD."""
    return {"modes": modes, "rtol": cut, "method": "scipy_svd" if cut < _RESOLVED else "method_of_snapshots"}


def _pod(rows: Array, modes: int | None, cut: float) -> tuple[Array, Array]:
    from pymor.algorithms.pod import pod
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    from ...adapters.pymor import quiet

    with quiet():
        basis, values = pod(NumpyVectorSpace.from_numpy(rows.T), **pod_options(modes, cut))
    return basis.to_numpy().T, values
