"""Priors as the user states them, and as the sampler takes them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from longcov._bayes.layout import Layout
from longcov._covariance.value import Value
from longcov._data.basis import Basis
from longcov._errors import ModelError, check_choice, first_few, warn
from longcov._types import Flags, Floats

Numbers: TypeAlias = float | Sequence[float] | Mapping[str, float]

# Squares and products of numbers within these bounds stay finite.
_LEAST, _MOST = 1e-75, 1e75
_RANGES = {
    "mean": (-_MOST, _MOST, "finite"),
    "sd": (_LEAST, math.inf, "positive"),
    "shape": (0, _MOST, "finite and not negative"),
    "rate": (0, _MOST, "finite and not negative"),
}


@dataclass(frozen=True, repr=False, kw_only=True)
class Prior(Value):
    """Independent priors for `gibbs`, in the data's units. Whatever is left out is flat.

    A field is one number for all its parameters; or a number for each, in the order of the
    summary; or a dict by the summary's names, which leaves the others at the default.

    Parameters
    ----------
    beta_mean, beta_sd : float, sequence or dict, default 0 and infinity
        A normal prior on the mean's coefficients.
    beta_cov : matrix, optional
        Their prior covariance, instead of `beta_sd`. A DataFrame is matched by its labels.
    phi_mean, phi_sd : float, sequence or dict, default 0 and infinity
        A normal prior on the autoregressive coefficients.
    shape, rate : float, sequence or dict, default 0
        A gamma prior on the reciprocal of each innovation variance. It is worth ``2 * shape``
        subjects with the variance ``rate / shape``. Zeros are flat in the variance's logarithm.

    Examples
    --------
    >>> import longcov as lc
    >>> lc.Prior(beta_mean={"age": 0.5}, beta_sd={"age": 0.2}, shape=2, rate=6)
    Prior(beta_mean={'age': 0.5}, beta_sd={'age': 0.2}, shape=2.0, rate=6.0)
    """

    __module__ = "longcov"

    beta_mean: Numbers = 0.0
    beta_sd: Numbers = math.inf
    beta_cov: Any = None
    phi_mean: Numbers = 0.0
    phi_sd: Numbers = math.inf
    shape: Numbers = 0.0
    rate: Numbers = 0.0

    def __post_init__(self) -> None:
        for name in ("beta_mean", "beta_sd", "phi_mean", "phi_sd", "shape", "rate"):
            self._set(**{name: _read_numbers(name, getattr(self, name))})
        if self.beta_cov is not None:
            if self.beta_sd != math.inf:
                raise ModelError("Give the prior either beta_sd or beta_cov, not both.")
            self._set(beta_cov=_read_matrix(self.beta_cov))
        elif self.beta_mean != 0 and self.beta_sd == math.inf:
            raise ModelError("beta_mean does nothing to a flat prior: give beta_sd or beta_cov.")
        if self.phi_mean != 0 and self.phi_sd == math.inf:
            raise ModelError("phi_mean does nothing to a flat prior: give phi_sd too.")


def as_prior(prior: Prior | Mapping[str, Any] | None) -> Prior:
    """Resolve `prior=`."""
    if prior is None:
        return Prior()
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, Mapping):
        raise ModelError(f"prior must be a Prior, a dict of its fields or None, not {prior!r}.")
    for name in prior:
        check_choice("field of the prior", name, [each.name for each in dataclasses.fields(Prior)])
    return Prior(**prior)


def _read_numbers(name: str, given: Any) -> Numbers:
    least, most, wording = _RANGES[name.rpartition("_")[2]]
    named = dict(given.items()) if isinstance(given, Mapping) or _is_labelled(given) else None
    values = _as_floats(given if named is None else list(named.values()))
    if values is None or values.ndim > 1:
        raise ModelError(
            f"The prior's {name} must be a number, a list of numbers or a dict of them by name, "
            f"not {given!r}."
        )
    if not ((least <= values) & (values <= most)).all():
        raise ModelError(f"The prior's {name} must be {wording}, not {given!r}.")
    if named is not None:
        return dict(zip(named, values.tolist(), strict=True))
    return tuple(values.tolist()) if values.ndim else float(values)


def _is_labelled(given: Any) -> bool:
    return isinstance(given, pd.Series | pd.DataFrame) and given.index.inferred_type == "string"


def _as_floats(given: Any) -> Floats | None:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        return None


def _read_matrix(given: Any) -> Any:
    """Return the rows as tuples; in a dict by name, if the matrix is labelled."""
    if isinstance(given, Mapping):
        given = pd.DataFrame(given, index=list(given))
    labelled = _is_labelled(given) and given.ndim == 2
    matrix = _as_floats(given.reindex(columns=given.index) if labelled else given)
    if matrix is None or not _is_covariance(matrix):
        raise ModelError("The prior's beta_cov must be a symmetric, positive definite matrix.")
    rows = tuple(map(tuple, matrix.tolist()))
    return dict(zip(given.index, rows, strict=True)) if labelled else rows


def _is_covariance(matrix: Floats) -> bool:
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not (abs(matrix) < _MOST**2).all():
        return False
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    sd = np.sqrt(np.diag(matrix))
    return bool((sd >= _LEAST).all() and (abs(matrix - matrix.T) <= 1e-8 * np.outer(sd, sd)).all())


def _for_each(prior: Prior, field: str, names: list[str]) -> Floats:
    """Spread a field over the parameters that it describes."""
    given = getattr(prior, field)
    if isinstance(given, dict):
        for name in given:
            check_choice(f"name in the prior's {field}:", name, names)
        return np.array([given.get(name, getattr(Prior, field)) for name in names])
    if isinstance(given, tuple):
        _require_one_each(field, given, names)
    return np.full(len(names), given)


def _means(prior: Prior, field: str, names: list[str], informed: Flags) -> Floats:
    """As `_for_each`, but refuse a mean given by name to a parameter whose prior is flat."""
    means, given = _for_each(prior, field, names), getattr(prior, field)
    if isinstance(given, dict) and (idle := [n for n in given if not informed[names.index(n)]]):
        raise ModelError(f"{field} does nothing to {first_few(idle)}: give it a finite sd too.")
    return means


def _require_one_each(field: str, given: Any, names: list[str]) -> None:
    if len(given) != len(names):
        raise ModelError(
            f"The prior's {field} has length {len(given)}, but needs {len(names)}: one for each of "
            f"{first_few(names, 8) or 'nothing'}."
        )


@dataclass(frozen=True, eq=False)
class MeanPrior:
    """The prior of the basis's coefficients, along axes on which they are independent.

    A diagonal precision keeps its digits however much its entries differ, as they do when the
    user's columns are nearly collinear.
    """

    #: Orthogonal: the basis's coefficients are the least-squares ones plus `axes` times these.
    axes: Floats
    precision: Floats
    #: The precision times the mean.
    shift: Floats

    @classmethod
    def of(cls, prior: Prior, basis: Basis, names: list[str]) -> MeanPrior:
        whitener = _prior_whitener(prior, basis, names)
        given = (x for x in (prior.beta_sd, prior.beta_cov) if isinstance(x, dict))
        if lost := [name for each in given for name in each if not basis.kept[names.index(name)]]:
            warn(f"The prior of {first_few(lost)} is not used: it is aliased, and so left out.")
        means = _means(prior, "beta_mean", names, whitener.any(axis=0) | ~basis.kept)
        offset = means - basis.inverse @ basis.least_squares[:, 0]
        whitened = whitener @ np.column_stack([basis.inverse, offset])
        left, sizes, axes = np.linalg.svd(whitened[:, :-1])
        flat = np.zeros(basis.rank - len(sizes))
        shift = sizes * (left.T @ whitened[:, -1])
        return cls(axes.T, np.append(sizes**2, flat), np.append(shift, flat))


def _prior_whitener(prior: Prior, basis: Basis, names: list[str]) -> Floats:
    """A row for each informed coefficient that is not aliased, to make them standard normal."""
    identity = np.eye(len(names))
    if prior.beta_cov is None:
        sd = _for_each(prior, "beta_sd", names)
        return (identity / sd)[basis.kept & np.isfinite(sd)]
    if isinstance(prior.beta_cov, dict):
        for name in prior.beta_cov:
            check_choice("name in the prior's beta_cov:", name, names)
        at = np.array([names.index(name) for name in prior.beta_cov])
        matrix = np.array(list(prior.beta_cov.values()))
    else:
        _require_one_each("beta_cov", prior.beta_cov, names)
        at, matrix = np.arange(len(names)), np.array(prior.beta_cov)
    kept = basis.kept[at]
    if not kept.any():
        return identity[:0]
    root = np.linalg.cholesky(matrix[np.ix_(kept, kept)])
    return solve_triangular(root, identity[at[kept]], lower=True)


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """The prior of a layout's coefficients and innovation variances."""

    precision: Floats
    shift: Floats
    shape: Floats
    rate: Floats

    @classmethod
    def of(cls, prior: Prior, layout: Layout) -> CovariancePrior:
        if not layout.phi_names and prior.phi_sd != math.inf:
            warn("The prior's phi_sd is not used: at order 0 there are no such coefficients.")
        precision = _for_each(prior, "phi_sd", layout.phi_names) ** -2.0
        shift = precision * _means(prior, "phi_mean", layout.phi_names, precision > 0)
        shape, rate = (_for_each(prior, name, layout.variance_names) for name in ("shape", "rate"))
        return cls(precision, shift, shape, rate)

    @property
    def is_proper(self) -> bool:
        return bool(self.precision.all() and self.shape.all() and self.rate.all())

    def carried(self, declared: Layout, restricted: Layout) -> CovariancePrior:
        """Move to a layout of fewer visits. The coefficients that it adds are flat."""
        place = {pair: j for j, pair in enumerate(declared.pairs)}
        at = [place.get(pair, -1) for pair in restricted.pairs]
        precision, shift = (np.append(each, 0)[at] for each in (self.precision, self.shift))
        visits = restricted.visits
        return CovariancePrior(precision, shift, self.shape[visits], self.rate[visits])
