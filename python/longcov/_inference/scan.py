"""Add each of many candidates to a fit's mean, with θ held (Sikorska and others 2018).

A candidate g and the terms' columns T give the columns G = g T. With r the residuals, and
P = V⁻¹ − V⁻¹ X Φ X' V⁻¹, its estimate is (G' P G)⁻¹ G' V⁻¹ r, and (G' P G)⁻¹ is the covariance.

All but G' V⁻¹ G is linear in g, and so one product of matrices for a block of candidates. If g has
one value for each subject, then G' V⁻¹ G is another, of g², less a low-rank term for each cluster.

So that no digits cancel, T is made orthonormal, and g is split into its mean m and the rest c. Then
P G = P (c T) + m P T, and P T is 0 if the fit has the terms already.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from longcov._data.basis import independent_columns
from longcov._data.panel import Panel
from longcov._data.readers import ModelMatrix
from longcov._data.row_values import labelled_rows, real_numbers
from longcov._data.table import require_finite
from longcov._errors import DataError, ModelError, check_choice, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.candidates import FEWEST_COLUMNS, Candidates
from longcov._inference.theta import normal_quantile
from longcov._inference.wald import F_COLUMNS, T_COLUMNS
from longcov._mean.fitted_variance import require_linear
from longcov._options import thread_count
from longcov._process import progress, serial_blas
from longcov._types import Floats, Ints

# So many floats fit the cache.
_PER_TILE = 2**17
# A column is aliased if it keeps less than this share of its sum of squares. Rounding leaves 1e-15.
_ALIASED = 1e-10
_CONSTANT = 1e-24


def scan(
    estimate: Estimate,
    given: Any,
    terms: Any,
    subjects: Any,
    by: str,
    joint: bool,
    level: float,
    threads: int | None,
) -> pd.DataFrame:
    """Check the arguments, solve for each block of candidates on threads, and tabulate."""
    problem, reach = estimate.problem, normal_quantile(level)
    check_choice("by", by, ("subject", "row"))
    estimate.model.require("linear", "A scan")
    require_linear(problem.options.structure, "A scan")
    panel = problem.all_rows("A scan")
    threads = problem.threads if threads is None else thread_count(threads)
    if problem.options.vcov not in (None, "model"):
        warn(f"A scan's errors are the model's, and not the fit's {problem.options.vcov}.")
    if joint and level != 0.95:
        warn("level is for limits, and a joint test has none.")
    candidates, (columns, names) = Candidates.of(panel, given, subjects, by), _terms(panel, terms)
    count, (q, r) = len(candidates.names), (len(names), panel.y.shape[1])
    estimates, variances = np.empty((2, count, r, q))
    statistics, missing = np.empty(count), np.empty(count, dtype=int)

    def solve(block: slice) -> range:
        found = solver.solve(candidates.read(block), candidates.names[block])
        estimates[block], variances[block], statistics[block], missing[block] = found
        return range(block.start, block.stop)

    with serial_blas():
        solver, pool = (
            _Solver(estimate, columns, by, candidates.owners),
            ThreadPoolExecutor(threads),
        )
        try:
            done = (map if threads == 1 else pool.map)(solve, candidates.blocks())
            deque(progress(chain.from_iterable(done), count, "Scan"), maxlen=0)
        finally:
            pool.shutdown(cancel_futures=True)

    labels = candidates.names.to_flat_index().rename("candidate")
    if joint:
        df = np.where(np.isnan(statistics), np.nan, q * r)
        figures = [statistics / df, df, df * np.inf, special.chdtrc(df, statistics)]
        return pd.DataFrame(dict(zip(F_COLUMNS, figures, strict=True), missing=missing), labels)
    value, se = estimates.ravel(), np.sqrt(variances.ravel())
    figures = [value, se, se * np.inf, value / se, 2 * special.ndtr(-np.abs(value / se))]
    figures += [value - reach * se, value + reach * se]
    names = [f"{y}:{x}" for y in panel.response_names for x in names] if r > 1 else names
    table = dict(zip(T_COLUMNS, figures, strict=True), missing=missing.repeat(q * r))
    return pd.DataFrame(table, _pairs(labels, names))


def _pairs(candidates: pd.Index, terms: list[str]) -> pd.MultiIndex:
    """Levels coded in their given order let pandas find the index sorted."""
    codes, levels = candidates.factorize(use_na_sentinel=False)
    both = [codes.repeat(len(terms)), np.tile(np.arange(len(terms)), len(codes))]
    return pd.MultiIndex([levels, terms], both, names=["candidate", "term"], verify_integrity=False)


def _terms(panel: Panel, terms: Any) -> tuple[Floats, list[str]]:
    """Return the columns that each candidate multiplies, in the panel's order, and their names."""
    if isinstance(terms, str):
        source = {name: each.series().array for name, each in (panel.source or {}).items()}
        frame = pd.DataFrame(source, pd.RangeIndex(len(panel.used)))[panel.used]
        reader = ModelMatrix(terms)
        try:
            bound = reader.bind(frame, None)
            read = {name: bound.read(frame, name).used() for name in bound.columns}
        except DataError as error:
            remedy = "The terms may name the columns that the fit read. Pass others as a table."
            raise DataError(error.cause, remedy) from None
        reading, values = reader.learn(bound, read, panel.index, panel.axis)
        names = list(reading.labels)
    else:
        if isinstance(terms, pd.Series | pd.DataFrame):
            terms = terms.iloc[labelled_rows(panel, terms.index, "terms")]
        if (
            np.shape(values := real_numbers(terms, "terms"))[:1] != (panel.n_rows,)
            or values.ndim > 2
        ):
            raise ModelError("terms must be a formula such as '1 + t', or have the rows of resid.")
        values, names = (
            values.reshape(panel.n_rows, -1),
            list(map(str, pd.DataFrame(terms).columns)),
        )
        require_finite(values, names, panel.index)
    if not names:
        raise ModelError(
            "A scan needs a term.", "The candidate alone is " + option("terms", "1") + "."
        )
    if not (kept := independent_columns(values)[0]).all():
        raise ModelError(f"The term {first_few(np.array(names)[~kept])} follows from the others.")
    return values[panel.order], names


class _Solver:
    """What all candidates share. Their rows are the panel's subjects or rows `owners`."""

    def __init__(self, estimate: Estimate, terms: Floats, by: str, owners: Ints) -> None:
        panel, basis, factor = estimate.problem.panel, estimate.problem.basis, estimate.factor
        self.scale, self.rank = estimate.response_matrix, basis.rank
        terms, triangle = np.linalg.qr(terms)
        self.to_terms = np.linalg.inv(triangle)
        # X is taken in the basis that makes Φ the identity.
        x = panel.x @ basis.inverse @ np.linalg.cholesky(estimate.phi)
        left = terms
        for _ in range(2):  # A second pass removes what rounding left of the first.
            left = left - x @ (x.T @ factor.solve(left)[0])
        left = left[:, : terms.shape[1] * (np.abs(left).max() > _ALIASED * np.abs(terms).max())]
        solved = factor.solve(np.hstack([x, estimate.residuals, left]))[0]
        #: What m adds, for each unit of it: T' P [y T].
        self.of_mean = left.T @ solved[:, basis.rank :]

        starts = panel.starts[:-1] if by == "subject" else np.arange(panel.n_rows)
        sums = [np.add.reduceat(each[:, None] * solved, starts)[owners] for each in terms.T]
        self.linear = np.hstack(sums).T.copy()
        self.squares = (_by_subject if by == "subject" else _by_row)(estimate, terms, owners)

    def solve(self, block: Any, names: pd.Index) -> tuple[Floats, Floats, Floats, Ints]:
        """Return estimates and variances, (candidates, responses, terms); χ²; and the gaps."""
        width = max(_PER_TILE // len(block), FEWEST_COLUMNS)
        tiles = (slice(first, first + width) for first in range(0, block.shape[1], width))
        with np.errstate(all="ignore"):
            found = [self._sums(block[:, at], names[at]) for at in tiles]
            linear, information, m, spread, missing = (
                np.concatenate(each, axis=-1) for each in zip(*found, strict=True)
            )
            of_x, score, of_left = np.split(linear, np.cumsum([self.rank, len(self.scale)]), axis=1)
            if len(self.of_mean):
                with_y, with_terms = np.hsplit(self.of_mean, [len(self.scale)])
                score = score + m * with_y[..., None]
                information += m**2 * with_terms[..., None]
            sizes = information.diagonal().T.copy()
            if len(self.of_mean):
                information += m * (of_left + of_left.transpose(1, 0, 2))
            information -= np.einsum("ikc,jkc->ijc", of_x, of_x)
            root = _inverse_root(information, sizes)
            root[..., ~(spread > _CONSTANT * len(block) * m**2)] = np.nan
            white = np.einsum("ijc,jrc->irc", root, score)
            statistics = np.einsum("irc,rs,isc->c", white, np.linalg.inv(self.scale), white)
            root = np.einsum("tj,ijc->itc", self.to_terms, root)
            variances = np.einsum("itc,itc,r->crt", root, root, np.diag(self.scale))
            return np.einsum("itc,irc->crt", root, white), variances, statistics, missing

    def _sums(self, tile: Any, names: pd.Index) -> tuple[Any, ...]:
        """Return (c T)' V⁻¹ times [X r T] and times itself, m, c' c, and the values missing."""
        c, missing = tile.astype(float), np.zeros(tile.shape[1], dtype=int)
        m = np.ones(len(c)) @ c / len(c)
        if not np.isfinite(m).all():
            if (infinite := np.isinf(c).any(axis=0)).any():
                raise DataError(f"The candidate {first_few(names[infinite])} has infinite values.")
            missing = (is_missing := np.isnan(c)).sum(axis=0)
            np.copyto(c, 0, where=is_missing)
            m = np.ones(len(c)) @ c / (len(c) - missing).clip(1)
            np.copyto(c, m, where=is_missing)
        c -= m
        linear = (self.linear @ c).reshape(len(self.to_terms), -1, len(m))
        information, spread = self.squares(c)
        return linear, information, m, spread, missing


#: Takes centred candidates, which it may overwrite; returns (c T)' V⁻¹ (c T), and c' c.
_Squares = Callable[[Floats], tuple[Floats, Floats]]


def _by_subject(estimate: Estimate, terms: Floats, owners: Ints) -> _Squares:
    panel, q, stored = estimate.problem.panel, terms.shape[1], estimate.stored.copy()
    columns, shared = terms, None
    if effects := estimate.problem.covariance.effects.get("cluster_random"):
        columns, stored[effects.slots] = np.hstack([terms, effects.design(panel.sites)]), 0
    white = estimate.problem.factor(stored).whiten(columns)[0]
    sums = np.stack([np.add.reduceat(x[:, None] * white, panel.starts[:-1]) for x in white.T], 1)
    own = np.vstack([sums[owners, :q, :q].reshape(len(owners), -1).T, np.ones(len(owners))])
    if effects:
        h = effects.matrix(estimate.stored)
        shared = _of_clusters(sums[owners, q:], h, panel.unit_of_subject[owners])

    def squares(c: Floats) -> tuple[Floats, Floats]:
        lost = np.empty((0, q, c.shape[1])) if shared is None else shared @ c
        lost, found = lost.reshape(-1, q, c.shape[1]), own @ np.square(c, out=c)
        return found[:-1].reshape(q, q, -1) - np.einsum("kic,kjc->ijc", lost, lost), found[-1]

    return squares


def _of_clusters(sums: Floats, h: Floats, cluster: Ints) -> Any:
    """Return the map from candidates to factors of what the clusters' effects take from G' B⁻¹ G.

    B is V without those effects, `h` their covariance, and `sums` each subject's U' B⁻¹ [T U].
    """
    u = len(h)
    information = np.zeros((cluster.max() + 1, u, u))
    np.add.at(information, cluster, sums[..., -u:])
    values, vectors = np.linalg.eigh(np.linalg.solve(np.eye(u) + h @ information, h[None]))
    roots = (vectors * np.sqrt(values.clip(0))[:, None]).transpose(0, 2, 1)
    each = (roots[cluster] @ sums[..., :-u]).reshape(len(sums), -1)
    rows = cluster[:, None] * each.shape[1] + np.arange(each.shape[1])
    return sparse.csr_array((each.ravel(), (rows.ravel(), np.indices(each.shape)[0].ravel())))


def _by_row(estimate: Estimate, terms: Floats, owners: Ints) -> _Squares:
    factor, terms = replace(estimate.factor, places=np.argsort(owners)), terms[owners]

    def squares(c: Floats) -> tuple[Floats, Floats]:
        columns = (terms[:, :, None] * c[:, None]).reshape(len(c), -1)
        white = factor.whiten(columns)[0].reshape(len(c), -1, c.shape[1])
        return np.einsum("kic,kjc->ijc", white, white), np.einsum("kc,kc->c", c, c)

    return squares


def _inverse_root(matrices: Floats, sizes: Floats) -> Floats:
    """Return R with R' R the inverse of each matrix along the last axis; NaN if it is singular."""
    root = np.zeros_like(matrices)
    for j, row in enumerate(root):
        earlier = np.einsum("ikc,kc->ic", root[:j], matrices[j])
        pivot = matrices[j, j] - np.square(earlier).sum(axis=0)
        row -= np.einsum("ic,ikc->kc", earlier, root[:j])
        row[j] = 1
        row /= np.sqrt(np.where(pivot > _ALIASED * sizes[j], pivot, np.nan))
    return root
