"""Power by formula: the noncentral t or F, from the expected information of n copies of a plan.

Whitening is causal, so a subject who drops out after j rows keeps the first j whitened ones. With
V = C C', the derivatives M = C⁻¹ dV C⁻ᵀ are cut in the same way. REML's information on θ is then

    ½ [n Σ tr(M_a M_b) − 2 tr(Φ Q_ab) + tr(Φ P_a Φ P_b)],  P_a = Σ x'M_a x,  Q_ab = Σ x'M_a M_b x,

with Φ one copy's covariance of the mean. The last two terms do not grow with n.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from longcov._caching import cached_property
from longcov._data.panel import require_dense_size
from longcov._inference.sampling import BetweenWithin
from longcov._inference.satterthwaite import pooled_df, satterthwaite_df, variances
from longcov._inference.wald import MOST_DF, Question
from longcov._likelihood.blocks import Blocks
from longcov._planning.plan import Plan
from longcov._types import Floats


class Formula:
    """The test of a plan's hypothesis, at any number of copies."""

    def __init__(self, plan: Plan, ddf: str, question: Question, alpha: float) -> None:
        self.plan, self.ddf, self.excess = plan, ddf, plan.excess()
        #: The question gives the alternative alone: a tiny alpha would lose digits in 1 − alpha.
        self.question, self.alpha = question, alpha
        white = plan.factor(plan.panel).whiten(plan.q)[0]
        self._phi = np.linalg.pinv(white.T * plan.retention @ white, 1e-12, hermitian=True)
        #: The covariance of the hypothesis's rows, in one copy.
        self.covariance = plan.contrasts @ self._phi @ plan.contrasts.T

    def noncentrality(self, n: int) -> float:
        return n * float(self.excess @ np.linalg.solve(self.covariance, self.excess))

    def power(self, n: int) -> float:
        """The chance of rejecting; 0 if so few copies leave no degrees of freedom."""
        from scipy import stats

        df, rows, side = self.df(n), len(self.excess), self.question.side
        alpha, size = self.alpha, self.noncentrality(n)
        if not df > 0.999:
            return 0.0
        if within := self.question.within:
            se = np.sqrt(self.covariance.item() / n)
            return _equivalence(self.excess[0] / se, within / se, df, alpha)
        if side:
            shift = side * np.sign(self.excess[0]) * np.sqrt(size)
            if df > MOST_DF:
                return float(special.ndtr(shift + special.ndtri(alpha)))
            critical = -special.stdtrit(df, alpha)
            if shift > 1e3:  # Beside so large an effect, only the denominator varies.
                return float(special.chdtr(df, df * size / critical**2))
            return float(stats.nct.sf(critical, df, shift)) if shift > -1e3 else 0.0
        if not size:
            return alpha
        if df > MOST_DF / 100:
            return float(stats.ncx2.sf(special.chdtri(rows, alpha), rows, min(size, 1e9)))
        # From a beta quantile and its complement: before SciPy 1.17, `fdtri` fails in the tail.
        share = special.betainccinv(rows / 2, df / 2, alpha)
        critical = df / rows * share / special.betaincinv(df / 2, rows / 2, alpha)
        if size > 1e9:
            return float(special.chdtr(df, df * size / rows / critical))
        return float(stats.ncf.sf(critical, rows, df, size))

    def df(self, n: int) -> float:
        """The denominator's df. Kenward and Roger's are taken as Satterthwaite's."""
        plan = self.plan
        if self.ddf == "normal":
            return np.inf
        if self.ddf == "residual":
            return n * plan.retention.sum() - plan.problem.basis.rank
        if self.ddf == "between-within":
            units = [plan.retention[plan.panel.starts[:-1]].sum(), plan.retention.sum()]
            units = [plan.panel.n_clusters] * bool(plan.panel.n_clusters) + units
            return float(self._levels.df_among(plan.contrasts, n * np.array(units)).min())
        growing, fixed, slopes = self._information
        values, vectors = np.linalg.eigh(n * growing + fixed)
        if len(values) and values[0] < 1e-9:
            return 0.0
        rows = np.linalg.eigh(self.covariance)[1].T @ plan.contrasts
        changes = (vectors / np.sqrt(values)).T @ variances(rows, slopes)
        return pooled_df(satterthwaite_df(variances(rows, self._phi), changes))

    @cached_property
    def _levels(self) -> BetweenWithin:
        return BetweenWithin(self.plan.problem)

    @cached_property
    def _information(self) -> tuple[Floats, Floats, Floats]:
        """The information's two parts, and Φ's derivatives, along θ's identified directions."""
        phi, k = self._phi, len(self.plan.stored)
        growing, q, p = np.zeros((k, k)), np.zeros((k, k)), np.zeros((k, *phi.shape))
        for x, m, retention in self._whitened_units():
            shares = -np.diff(retention, append=0)
            for end in np.flatnonzero(shares > 0) + 1:
                own, moved = m[:, :end, :end].reshape(k, -1), m[:, :end, :end] @ x[:end]
                growing += shares[end - 1] * own @ own.T / 2
                q += shares[end - 1] * (moved @ phi).reshape(k, -1) @ moved.reshape(k, -1).T
                p += shares[end - 1] * x[:end].T @ moved
        fixed = np.einsum("aij,bji->ab", phi @ p, phi @ p) / 2 - q
        sizes = np.sqrt(np.where(np.diag(growing) > 1e-200, np.diag(growing), 1))
        values, vectors = np.linalg.eigh(growing / np.outer(sizes, sizes))
        basis = (vectors / sizes[:, None] / np.sqrt(values.clip(1e-300)))[:, values > 1e-9]
        return (
            np.eye(basis.shape[1]),
            basis.T @ fixed @ basis,
            np.tensordot(basis, phi @ p @ phi, (0, 0)),
        )

    def _whitened_units(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each independent unit: its whitened design, each M, and its retention."""
        plan, panel = self.plan, self.plan.panel
        unit = panel.unit_of_subject if plan.has_cluster_effects else np.arange(panel.n_subjects)
        for subjects in (np.flatnonzero(unit == each) for each in range(unit.max() + 1)):
            rows, sizes = panel.rows_of(subjects), panel.sizes[subjects]
            require_dense_size(sizes.sum(keepdims=True), "Satterthwaite's df of a plan")
            subject = np.arange(len(sizes)).repeat(sizes)
            block = Blocks(plan.problem.covariance, panel.sites, rows[None], subject)
            (inverse,) = block.whiteners(plan.stored)
            slopes = block.slopes(plan.stored, np.arange(len(plan.stored)))[:, 0]
            yield inverse @ plan.q[rows], inverse @ slopes @ inverse.T, plan.retention[rows]


def _equivalence(effect: float, margin: float, df: float, alpha: float) -> float:
    """The exact power of two one-sided t tests, for an effect and a margin in standard errors.

    Given the estimated standard error, both reject if a normal estimate lies in an interval. That
    is averaged over the errors which leave the interval any width (Owen's Q).
    """
    critical = -special.stdtrit(min(df, MOST_DF), alpha)
    ratio, weights = np.ones(1), np.ones(1)
    if df < MOST_DF / 100:
        low, high = (np.sqrt(special.chdtri(df, tail) / df) for tail in (1 - 1e-14, 1e-14))
        high = max(min(high, margin / critical), low)
        nodes, weights = special.roots_legendre(200)
        ratio = low + (high - low) * (nodes + 1) / 2
        weights = weights * np.exp(special.xlogy(df - 1, ratio) - df * (ratio**2 - 1) / 2)
        mass = special.chdtr(df, df * high**2) - special.chdtr(df, df * low**2)
        weights *= mass / weights.sum()
    half = (margin - critical * ratio).clip(0)
    return float(weights @ (special.ndtr(half - abs(effect)) - special.ndtr(-half - abs(effect))))
