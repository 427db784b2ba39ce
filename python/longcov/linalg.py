"""O(p) kernels for first-order antedependence matrices, on plain arrays.

The matrix Σ has standard deviations `sd` and neighbour correlations `rho`; any other correlation
is the product of those between. The last axis is time, and leading axes broadcast as a batch.
"""

from __future__ import annotations

import math as _math

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

from longcov._core import core as _core
from longcov._errors import DataError as _DataError
from longcov._types import Floats as _Floats

__all__ = ["ad1_covariance", "ad1_inverse", "ad1_logdet", "ad1_solve"]

_MOST_ENTRIES = 2**28


def ad1_logdet(sd: _ArrayLike, rho: _ArrayLike, nugget: _ArrayLike = 0) -> _Floats:
    """Return ln|Σ + τ² I|.

    Parameters
    ----------
    sd : array, (..., p)
        Positive standard deviations.
    rho : array, (..., p − 1)
        Correlations between neighbours, in (−1, 1); or one number for all.
    nugget : array, (...), default 0
        The variance τ² of measurement error.

    Returns
    -------
    numpy.ndarray, (...)
        A scalar if there is no batch.

    Examples
    --------
    >>> print(f"{ad1_logdet([1, 2], [0.5]):.6f}")
    1.098612
    """
    batch, arrays = _checked(sd, rho, nugget=nugget)
    return _core.ad1_logdet(*arrays).reshape(batch)[()]


def ad1_solve(sd: _ArrayLike, rho: _ArrayLike, b: _ArrayLike, nugget: _ArrayLike = 0) -> _Floats:
    """Return (Σ + τ² I)⁻¹ b.

    Parameters
    ----------
    sd, rho, nugget : array
        As for `ad1_logdet`.
    b : array, (..., p)
        Right-hand sides. Several for one matrix go in rows, so pass ``B.T`` for columns.

    Returns
    -------
    numpy.ndarray, (..., p)
    """
    batch, arrays = _checked(sd, rho, b=b, nugget=nugget)
    return _unflatten(_core.ad1_solve(*arrays), batch)


def ad1_inverse(sd: _ArrayLike, rho: _ArrayLike) -> tuple[_Floats, _Floats]:
    """Return the tridiagonal Σ⁻¹, by Barrett's formulas.

    Parameters
    ----------
    sd, rho : array
        As for `ad1_logdet`.

    Returns
    -------
    diagonal : numpy.ndarray, (..., p)
    off_diagonal : numpy.ndarray, (..., p − 1)
    """
    batch, arrays = _checked(sd, rho)
    diagonal, off = _core.ad1_inverse(*arrays)
    return _unflatten(diagonal, batch), _unflatten(off, batch)


def ad1_covariance(sd: _ArrayLike, rho: _ArrayLike) -> _Floats:
    """Return the dense Σ.

    Parameters
    ----------
    sd, rho : array
        As for `ad1_logdet`.

    Returns
    -------
    numpy.ndarray, (..., p, p)
    """
    batch, arrays = _checked(sd, rho, axes=2)
    return _unflatten(_core.ad1_covariance(*arrays), batch)


def _unflatten(result: _Floats, batch: tuple[int, ...]) -> _Floats:
    return result.reshape(batch + result.shape[1:])


def _checked(
    sd: _ArrayLike, rho: _ArrayLike, axes: int = 1, **more: _ArrayLike
) -> tuple[tuple[int, ...], list[_Floats]]:
    """Return the batch's shape, and each argument with the batch as one axis.

    The work is counted as for a result with so many `axes` of time.
    """
    arrays = {name: _finite(name, each) for name, each in {"sd": sd, "rho": rho, **more}.items()}
    if not arrays["sd"].ndim or not (p := arrays["sd"].shape[-1]):
        raise _DataError("sd needs a standard deviation for each time, along its last axis.")
    if not 1e-154 < arrays["sd"].min(initial=1) <= arrays["sd"].max(initial=1) < 1e154:
        raise _DataError("sd must be positive, and between 1e-154 and 1e154.")
    if _np.abs(arrays["rho"]).max(initial=0) >= 1:
        raise _DataError("rho must lie strictly between -1 and 1.")
    if "nugget" in arrays and arrays["nugget"].min(initial=0) < 0:
        raise _DataError("nugget is a variance, so it must not be negative.")
    if not arrays["rho"].ndim:
        arrays["rho"] = _np.full(p - 1, arrays["rho"])

    own = {"sd": (p,), "rho": (p - 1,), "b": (p,), "nugget": ()}
    leading = {name: each.shape[: each.ndim - len(own[name])] for name, each in arrays.items()}
    for name, each in arrays.items():
        if each.shape != leading[name] + own[name]:
            raise _DataError(
                f"With {p} times, the last axis of {name} must have length {own[name][0]}; its "
                f"shape is {each.shape}."
            )
    try:
        batch = _np.broadcast_shapes(*leading.values()) if any(leading.values()) else ()
    except ValueError as error:
        raise _DataError(f"The leading axes do not broadcast: {leading}.") from error
    entries = (size := _math.prod(batch)) * p**axes
    if entries > _MOST_ENTRIES and all(entries > each.size for each in arrays.values()):
        raise _DataError(f"The result would have more than {_MOST_ENTRIES:,} entries, the limit.")
    if not batch:
        return (), [each[None] for each in arrays.values()]
    return batch, [
        _np.broadcast_to(each, batch + own[name]).reshape(size, *own[name])
        for name, each in arrays.items()
    ]


def _finite(name: str, values: _ArrayLike) -> _Floats:
    try:
        array = _np.asarray(values)
    except ValueError as error:
        raise _DataError(f"{name} must be a rectangular array.") from error
    if array.dtype.kind not in "fiub" or _np.ma.is_masked(values) or not _np.isfinite(array).all():
        raise _DataError(f"{name} must hold real, finite numbers, with no NaN and no mask.")
    return array.astype(float, copy=False)
