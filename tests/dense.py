"""Dense algebra, straight from the formulas and sharing no code with the package.

Tables have the columns id, t, x and y, and perhaps y2, g and w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

import longcov as lc


def ad1(sd, rho):
    p = len(sd)
    between = [[np.prod(rho[min(i, j) : max(i, j)]) for j in range(p)] for i in range(p)]
    return np.outer(sd, sd) * np.array(between)


def from_partials(p, partial):
    """Fill in correlations lag by lag, from those given the visits between."""
    r = np.eye(p)
    for lag in range(1, p):
        for u in range(p - lag):
            v, mid = u + lag, slice(u + 1, u + lag)
            a, b = np.linalg.solve(r[mid, mid], r[mid, u]), np.linalg.solve(r[mid, mid], r[mid, v])
            left = np.sqrt((1 - r[u, mid] @ a) * (1 - r[v, mid] @ b))
            r[u, v] = r[v, u] = r[u, mid] @ b + partial(u, v) * left
    return r


@dataclass
class Dense:
    cov: object
    data: pd.DataFrame
    method: str = "reml"
    group: str | None = None
    weights: str | None = None
    random: str | None = None
    responses: tuple = ("y",)

    @property
    def arguments(self):
        formula = f"{' + '.join(self.responses)} ~ t + x"
        options = {name: getattr(self, name) for name in ("method", "group", "weights", "random")}
        return dict(
            formula=formula, data=self.data, subject="id", time="t", cov=self.cov, **options
        )

    @cached_property
    def visits(self):
        return np.unique(self.data.t)

    @cached_property
    def subjects(self):
        return [rows.sort_values("t") for _, rows in self.data.groupby("id")]

    @cached_property
    def table(self):
        return pd.concat(self.subjects)

    def design(self, rows):
        return np.column_stack([np.ones(len(rows)), rows.t, rows.x])

    def z(self, rows):
        return self.design(rows)[:, : self.random.count("+") + 1]

    def variance(self, get, t):
        kind = self.cov.variance
        if kind == "constant":
            return get("sigma2") + 0 * t
        if kind == "visit":
            return np.array([get("sigma2", f"{each:.15g}") for each in t])
        if isinstance(kind, lc.PowerVariance):
            return get("sigma2") * t ** get("psi1")
        if isinstance(kind, lc.CustomVariance):
            return get("sigma2") * (1 + get("bump") ** 2 * t)
        polynomial = sum(get(f"psi{j}") * t**j for j in range(1, kind.degree + 1))
        is_log = isinstance(kind, lc.ExponentialVariance)
        return get("sigma2") * (np.exp(polynomial) if is_log else 1 + polynomial)

    def clock(self, get, t):
        clock = self.cov.clock
        if isinstance(clock, lc.BoxCoxClock):
            return special.boxcox(t + clock.shift, get("lambda"))
        if isinstance(clock, lc.LogClock):
            return np.log1p(get("lambda") * t) / get("lambda")
        if isinstance(clock, lc.CustomClock):
            return t + get("bend") ** 2 * t**2
        breaks = self.visits[1:-1] if clock.breaks is None else clock.breaks
        speeds = [1, *(get("w", str(k + 2)) for k in range(len(breaks)))]
        return t + sum(
            more * (t - at).clip(0) for more, at in zip(np.diff(speeds), breaks, strict=True)
        )

    def correlation(self, get, t):
        name, at = type(self.cov).__name__, np.searchsorted(self.visits, t)
        d, lag = np.abs(t[:, None] - t), np.abs(at[:, None] - at)
        labels = [f"{each:.15g}" for each in self.visits]

        def partial(u, v):
            order = np.broadcast_to(self.cov.order, len(labels))[v]
            if v - u > order:
                return 0
            return get("rho", labels[v]) if v - u == 1 else get("partial", labels[u], labels[v])

        def lear():
            gaps = np.concatenate(
                [np.subtract.outer(*2 * [s.t.to_numpy()]).ravel() for s in self.subjects]
            )
            least, most = self.cov.d_min or gaps[gaps > 0].min(), self.cov.d_max or gaps.max()
            return get("rho") ** (least + get("delta") * (d - least) / (most - least))

        def gar1():
            rho, delta = get("rho"), get("delta")
            top = special.gamma(lag + delta) * special.hyp2f1(delta, lag + delta, lag + 1, rho**2)
            bottom = special.gamma(delta) * special.gamma(lag + 1)
            return rho**lag * top / bottom / special.hyp2f1(delta, delta, 1, rho**2)

        def matern():
            x, nu = d / get("range"), get("nu")
            return 2 / special.gamma(nu) * (x / 2) ** nu * special.kv(nu, x)

        formulas = {
            "Independent": lambda: 0 * d,
            "CompoundSymmetry": lambda: get("rho") + 0 * d,
            "AR1": lambda: get("rho") ** lag,
            "Toeplitz": lambda: np.array([1, *(get("rho", str(k)) for k in range(1, len(labels)))])[
                lag
            ],
            "GAR1": gar1,
            "AD": lambda: from_partials(len(labels), partial)[np.ix_(at, at)],
            "CAR1": lambda: get("rho") ** d,
            "SAD": lambda: get("rho") ** np.abs(np.subtract.outer(*2 * [self.clock(get, t)])),
            "LEAR": lear,
            "DampedExponential": lambda: get("rho") ** (d ** get("nu")),
            "Exponential": lambda: np.exp(-d / get("range")),
            "Gaussian": lambda: np.exp(-((d / get("range")) ** 2)),
            "Linear": lambda: (1 - d / get("range")).clip(0),
            "Spherical": lambda: np.polyval([0.5, 0, -1.5, 1], (d / get("range")).clip(max=1)),
            "Matern": matern,
            "CustomCorrelation": lambda: 1 / (1 + (d / get("width")) ** 2),
        }
        with np.errstate(all="ignore"):
            return np.where(d == 0, 1, formulas[name]())

    def matrix(self, theta, rows):
        """One subject's covariance over time."""
        t = rows.t.to_numpy(float)

        def get(name, *labels):
            labels = (*labels, rows.g.iloc[0]) if self.group else labels
            return theta.get(f"{name}[{','.join(labels)}]" if labels else name, missing(name))

        def missing(name):
            return 1.0 if name == "sigma2" and len(self.responses) > 1 else np.nan

        variance = self.variance(get, t)
        if isinstance(self.cov, lc.Unstructured):

            def entry(u, v):
                return get("cov", f"{min(u, v):.15g}", f"{max(u, v):.15g}")

            v = np.where(t[:, None] == t, variance, [[entry(u, v) for u in t] for v in t])
        else:
            v = np.sqrt(np.outer(variance, variance)) * self.correlation(get, t)
        if self.cov.nugget:
            v = v + get("tau2") * np.eye(len(t))
        if self.weights:
            v = v / np.sqrt(np.outer(rows.w, rows.w))
        if self.random:
            z = self.z(rows)
            v = v + z @ square(theta, "random", ["Intercept", "t", "x"][: z.shape[1]]) @ z.T
        return v

    def system(self, theta):
        """The covariance, design and response of all rows, one response after another."""
        v = linalg.block_diag(*(self.matrix(theta, rows) for rows in self.subjects))
        r = len(self.responses)
        scale = square(theta, "response", self.responses) if r > 1 else np.ones((1, 1))
        y = self.table[list(self.responses)].to_numpy().ravel("F")
        return np.kron(scale, v), np.kron(np.eye(r), self.design(self.table)), y

    def gls(self, theta):
        v, x, y = self.system(theta)
        phi = np.linalg.inv(x.T @ np.linalg.solve(v, x))
        return phi @ x.T @ np.linalg.solve(v, y), phi

    def loglik(self, theta, beta=None):
        v, x, y = self.system(theta)
        if not np.isfinite(v).all() or np.linalg.eigvalsh(v)[0] <= 0:
            return -np.inf
        solved = np.linalg.solve(v, x)
        information = x.T @ solved
        r = y - x @ (np.linalg.solve(information, solved.T @ y) if beta is None else beta)
        deviance = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r)
        if self.method == "reml":
            deviance += np.linalg.slogdet(information)[1] - x.shape[1] * np.log(2 * np.pi)
        return -deviance / 2


def square(theta, name, labels):
    def entry(a, b):
        return theta[
            f"{name}[{labels[a]}]" if a == b else f"{name}[{labels[min(a, b)]},{labels[max(a, b)]}]"
        ]

    return np.array([[entry(a, b) for a in range(len(labels))] for b in range(len(labels))])


def differences(function, theta, step=1e-5):
    """Central differences of a function of a dict, stacked along the first axis."""
    slopes = []
    for name, value in theta.items():
        h = step * max(abs(value), 0.1)
        above, below = function({**theta, name: value + h}), function({**theta, name: value - h})
        slopes.append((above - below) / (2 * h))
    return np.array(slopes)
