"""Dense algebra, straight from the formulas and sharing no code with the package.

Tables have the columns id, t, x and y, and perhaps y2, g, k, w and centre.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy import special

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


# Every subject asks for the same matrix, and so these two remember it.


@lru_cache
def from_table_of_partials(partials):
    return from_partials(len(partials), lambda u, v: partials[v][u])


@lru_cache
def arma_by_lag(ar, ma, count):
    """By Harvey's state, whose variance is summed by doubling: a root may be all but 1."""
    size = max(len(ar), len(ma) + 1)
    a, noise = np.eye(size, k=1, dtype=np.longdouble), np.zeros(size, np.longdouble)
    a[: len(ar), 0], noise[: len(ma) + 1] = ar, [1, *ma]
    state, power = np.outer(noise, noise), a
    for _ in range(50):
        state, power = state + power @ state @ power.T, power @ power
    sums = [(np.linalg.matrix_power(a, h) @ state)[0, 0] for h in range(count)]
    return (np.array(sums) / sums[0]).astype(float)


class Rows:
    """Some rows of a table, as plain arrays: pandas would take longer than all the algebra."""

    def __init__(self, column, at=slice(None)):
        self._column, self._at = column, at

    def __getitem__(self, name):
        return np.asarray(self._column(name))[self._at]

    __getattr__ = __getitem__

    def __len__(self):
        return len(self.t)


@dataclass
class Dense:
    cov: object
    data: pd.DataFrame
    method: str = "reml"
    group: str | None = None
    weights: str | None = None
    random: str | None = None
    responses: tuple = ("y",)
    cluster_random: str | None = None

    @property
    def arguments(self):
        formula = f"{' + '.join(self.responses)} ~ t + x"
        options = {name: getattr(self, name) for name in ("method", "group", "weights", "random")}
        if self.cluster_random:
            options |= {"cluster": "centre", "cluster_random": self.cluster_random}
        return dict(
            formula=formula, data=self.data, subject="id", time="t", cov=self.cov, **options
        )

    @cached_property
    def visits(self):
        return np.unique(self.data.t)

    @cached_property
    def subjects(self):
        return [rows for _, rows in self.table.groupby("id")]

    @cached_property
    def gaps(self):
        times = [self.table.t.values[at] for at in self.table.groupby("id").indices.values()]
        return np.concatenate([np.subtract.outer(t, t).ravel() for t in times])

    @cached_property
    def table(self):
        return self.data.sort_values(["id", "t"])

    def design(self, rows):
        return np.column_stack([np.ones(len(rows)), rows.t, rows.x])

    def z(self, rows, effects=None):
        effects = effects or self.random
        return self.design(rows)[:, : getattr(effects, "formula", effects).count("+") + 1]

    def shared(self, theta, name, effects, rows):
        z = self.z(rows, effects)
        labels = ["Intercept", "t", "x"][: z.shape[1]]
        if isinstance(effects, lc.Diagonal):
            return z * [theta[f"{name}[{each}]"] for each in labels] @ z.T
        return z @ square(theta, name, labels) @ z.T

    def variance(self, get, rows):
        kind = self.cov.variance
        if kind == "constant":
            return np.full(len(rows), get("sigma2"))
        if kind == "visit":
            return np.array([get("sigma2", f"{each:.15g}") for each in rows.t])
        numbers = itertools.count(1)
        shapes = [self.shape(each, get, rows, numbers) for each in getattr(kind, "factors", [kind])]
        return get("sigma2") * np.prod(shapes, axis=0)

    def shape(self, kind, get, rows, numbers):
        """One factor of the variance, which takes its ψ's numbers from `numbers`."""

        def psi():
            name, by = f"psi{next(numbers)}", getattr(kind, "by", None)
            return np.array([get(name, level) for level in rows[by]]) if by else get(name)

        v = np.asarray(rows[getattr(kind, "of", None) or "t"], float)
        formulas = {
            "LevelVariance": lambda: [get("ratio", level) for level in rows[kind.column]],
            "PowerVariance": lambda: np.abs(v) ** psi(),
            "ConstantPowerVariance": lambda: (psi() + np.abs(v) ** psi()) ** 2,
            "PolynomialVariance": lambda: 1 + sum(psi() * v ** (j + 1) for j in range(kind.degree)),
            "ExponentialVariance": lambda: np.exp(
                sum(psi() * v ** (j + 1) for j in range(kind.degree))
            ),
            "CustomVariance": lambda: 1 + get("bump") ** 2 * v,
            "Saturating": lambda: 1 + psi() * rows.x**2 / (1 + rows.x**2),
        }
        return np.asarray(formulas[type(kind).__name__]())

    def regression(self, get, rows):
        t, names = rows.t * 1.0, ["Intercept", "t", "x"][: 2 + bool(self.cov.innovation)]
        rank = t.argsort().argsort()
        back, lag = np.subtract.outer(rank, rank), np.subtract.outer(t, t)
        phi = sum(get("gamma", str(a)) * lag**a for a in range(self.cov.lag + 1))
        root = np.linalg.inv(
            np.eye(len(t)) - phi * ((back > 0) & (back <= (self.cov.order or len(t))))
        )
        logs = self.design(rows)[:, : len(names)] @ [get("innovation", each) for each in names]
        return root * np.exp(logs) @ root.T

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
            order = getattr(self.cov, "order", v)
            if v - u > (order if isinstance(order, int) else order[v]):
                return 0
            if name == "SAD":
                gap = np.ptp(self.clock(get, self.visits[[u, v]]))
                return get("rho") ** gap if v - u == 1 else get("partial", str(v - u))
            return get("rho", labels[v]) if v - u == 1 else get("partial", labels[u], labels[v])

        def lear():
            gaps = self.gaps
            least, most = self.cov.d_min or gaps[gaps > 0].min(), self.cov.d_max or gaps.max()
            return get("rho") ** (least + get("delta") * (d - least) / (most - least))

        def gar1():
            rho, delta = get("rho"), get("delta")
            top = special.gamma(lag + delta) * special.hyp2f1(delta, lag + delta, lag + 1, rho**2)
            bottom = special.gamma(delta) * special.gamma(lag + 1)
            return rho**lag * top / bottom / special.hyp2f1(delta, delta, 1, rho**2)

        def matern():
            x, nu = d / get("range"), self.cov.nu or get("nu")
            return 2 / special.gamma(nu) * (x / 2) ** nu * special.kv(nu, x)

        def arma():
            ar, ma = (
                tuple(get(x, str(j + 1)) for j in range(n))
                for x, n in (("ar", self.cov.p), ("ma", self.cov.q))
            )
            return arma_by_lag(ar, ma, lag.max() + 1)[lag]

        def antedependence():
            p = len(labels)
            partials = tuple(tuple(partial(u, v) for u in range(v)) for v in range(p))
            return from_table_of_partials(partials)[np.ix_(at, at)]

        if name in ("Brownian", "IntegratedOU"):
            s = t - self.cov.origin
            if name == "Brownian":
                return np.minimum.outer(s, s)
            a, decay = get("alpha"), np.exp(-get("alpha") * s)
            return np.minimum.outer(s, s) + (decay[:, None] + decay - 1 - np.exp(-a * d)) / (2 * a)
        is_higher = name == "Unstructured" or (name == "SAD" and self.cov.order > 1)
        formulas = {
            "ARMA": arma,
            "Independent": lambda: 0 * d,
            "CompoundSymmetry": lambda: get("rho") + 0 * d,
            "AR1": lambda: get("rho") ** lag,
            "Toeplitz": lambda: np.array([1, *(get("rho", str(k)) for k in range(1, len(labels)))])[
                lag
            ],
            "GAR1": gar1,
            "AD": antedependence,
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
            return np.where(d == 0, 1, formulas["AD" if is_higher else name]())

    def matrix(self, theta, rows):
        """One subject's covariance over time."""
        rows = Rows(rows.__getitem__)
        t = rows.t.astype(float)

        def get(name, *labels):
            labels = (*labels, rows.g[0]) if self.group else labels
            return theta.get(f"{name}[{','.join(labels)}]" if labels else name, missing(name))

        def missing(name):
            held = {"sigma2": 1.0, "innovation": 0.0} if len(self.responses) > 1 else {}
            return ({"ratio": 1.0} | held).get(name, np.nan)

        variance = self.variance(get, rows)
        if isinstance(self.cov, lc.CholeskyRegression):
            v = self.regression(get, rows)
        elif isinstance(self.cov, lc.Unstructured) and not self.cov.columns:

            def entry(u, v):
                return get("cov", f"{min(u, v):.15g}", f"{max(u, v):.15g}")

            v = np.where(t[:, None] == t, variance, [[entry(u, v) for u in t] for v in t])
        else:
            v = np.sqrt(np.outer(variance, variance)) * self.correlation(get, t)
        if bands := getattr(self.cov, "bands", None):
            at = np.searchsorted(self.visits, t)
            v = np.where(np.abs(at[:, None] - at) < bands, v, 0)
        if self.cov.nugget:
            v = v + get("tau2") * np.eye(len(t))
        if self.weights:
            v = v / np.sqrt(np.outer(rows.w, rows.w))
        if self.random:
            v = v + self.shared(theta, "random", self.random, rows)
        return v

    def whole(self, theta, rows):
        """The covariance of any rows, of any subjects and centres."""
        v = np.zeros((len(rows), len(rows)))
        column = cache(lambda name: rows[name].to_numpy())
        for at in rows.groupby("id").indices.values():
            v[np.ix_(at, at)] = self.matrix(theta, Rows(column, at))
        if self.cluster_random:
            together = np.equal.outer(*2 * [rows.centre.to_numpy()])
            v += together * self.shared(theta, "cluster", self.cluster_random, rows)
        return v

    def system(self, theta):
        """The covariance, design and response of all rows, one response after another."""
        v = self.whole(theta, self.table)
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
