"""The tables that the timed benchmarks share. All are synthetic, unless read from ../shared."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import longcov as lc

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
FORMULA = "y ~ t + x1 + x2 + x3"
ROLES = {"subject": "id", "time": "t"}
RHO, SIGMA2, TAU2 = 0.7, 4.0, 1.0
RACE = {"subject": "runner", "time": "section", "cov": lc.SAD(variance=lc.PolynomialVariance(1))}

TRIAL = {"subject": "USUBJID", "time": "AVISIT", "cov": lc.Unstructured()}
FEV, BCVA = "FEV1 ~ RACE + SEX + ARMCD * AVISIT", "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT"
#: Two fits in nlme's words.
NLME_RACE = "gls(minutes ~ section, d, corCAR1(form = ~ section | runner))"
NLME_FEV = (
    f"gls({FEV}, d, corSymm(form = ~ VISITN | USUBJID), varIdent(form = ~ 1 | AVISIT), "
    "na.action = na.omit)"
)


def irregular(subjects: int, times: int, nugget: bool = False) -> pd.DataFrame:
    """Five mean columns, gaps from 0.5 to 1.5, and a correlation of 0.7 per unit of time."""
    rng = np.random.default_rng(subjects + times)
    return _drawn(rng.uniform(0.5, 1.5, (subjects, times)).cumsum(axis=1), nugget, rng)


def shared_visits(subjects: int, visits: int, missing: float, nugget: bool = False) -> pd.DataFrame:
    """The same at visits 1, 2, …, with a share of the rows deleted."""
    rng = np.random.default_rng(subjects + visits)
    table = _drawn(np.tile(np.arange(1.0, visits + 1), (subjects, 1)), nugget, rng)
    return table[rng.random(len(table)) >= missing].reset_index(drop=True)


def _drawn(t: np.ndarray, nugget: bool, rng: np.random.Generator) -> pd.DataFrame:
    errors = rng.standard_normal(t.shape)
    for j in range(1, t.shape[1]):
        phi = RHO ** (t[:, j] - t[:, j - 1])
        errors[:, j] = phi * errors[:, j - 1] + np.sqrt(1 - phi**2) * errors[:, j]
    table = pd.DataFrame({"id": np.arange(len(t)).repeat(t.shape[1]), "t": t.ravel()})
    table["y"] = 1 + 0.1 * table["t"] + np.sqrt(SIGMA2) * errors.ravel()
    table["y"] += nugget * np.sqrt(TAU2) * rng.standard_normal(t.size)
    for name in ("x1", "x2", "x3"):
        table[name] = rng.standard_normal(t.size)
        table["y"] += 0.5 * table[name]
    return table


def with_slopes(subjects: int, times: int, seed: int = 0) -> pd.DataFrame:
    """Irregular times; random levels of variance 1, slopes of 0.25, and independent errors of 1."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(times)
    t = rng.uniform(0.5, 1.5, (subjects, times)).cumsum(axis=1).ravel()
    (level, slope), (x1, errors) = rng.normal(size=(2, subjects)), rng.normal(size=(2, len(t)))
    y = 1 + level[ids] + (0.1 + 0.5 * slope[ids]) * t + 0.5 * x1 + errors
    return pd.DataFrame({"id": ids, "t": t, "x1": x1, "y": y})


def in_centres(table: pd.DataFrame, centres: int) -> pd.DataFrame:
    """Share the subjects among centres, each of which adds an effect of variance 1."""
    centre, effects = table["id"] % centres, np.random.default_rng(centres).normal(size=centres)
    return table.assign(centre=centre, y=table["y"] + effects[centre])


def planned_trial() -> dict[str, object]:
    """What `lc.power` needs for two arms, four visits and an unstructured covariance."""
    arm, visit = np.divmod(np.arange(8), 4)
    plan = pd.DataFrame({"id": arm, "arm": arm, "visit": visit, "y": arm * (visit + 1) / 4})
    sd, pairs = [1, 1.2, 1.5, 1.8], itertools.combinations(range(4), 2)
    theta = {f"sigma2[{j}]": sd[j] ** 2 for j in range(4)}
    theta |= {f"cov[{i},{j}]": sd[i] * sd[j] * 0.7 ** (j - i) for i, j in pairs}
    return {"formula": "y ~ 0 + C(visit) + C(visit):arm", "data": plan, "theta": theta} | {
        "subject": "id",
        "time": "visit",
        "cov": "un",
    }


def columns(table: pd.DataFrame) -> np.ndarray:
    """Return [X, y] for `FORMULA`."""
    return np.column_stack([np.ones(len(table)), table[["t", "x1", "x2", "x3", "y"]]])


def real(name: str) -> pd.DataFrame | None:
    """Read a data set that may not ship, if it is there."""
    path = SHARED / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None


def race() -> pd.DataFrame:
    """The paper's 76 runners, or else the synthetic ones."""
    table = real("race")
    if table is None:
        return lc.datasets.load("race_synthetic")
    return table.query("runner not in (3, 10, 50, 55)")


def binary_trial(subjects: int, visits: int, seed: object = 0) -> pd.DataFrame:
    """Two arms whose log odds are −0.5 + 0.5 t, plus 0.8 t in arm 1, for t from 0 to 1.

    An event is a latent AR(1) normal series, of correlation 0.7, lying below its quantile.
    """
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((visits, subjects))
    for visit in range(1, visits):
        latent[visit] = 0.7 * latent[visit - 1] + 0.51**0.5 * latent[visit]
    ids, t = np.divmod(np.arange(subjects * visits), visits)
    arm, t = ids % 2, t / (visits - 1)
    y = special.ndtr(latent.T.ravel()) < special.expit(-0.5 + (0.5 + 0.8 * arm) * t)
    return pd.DataFrame({"id": ids, "t": t, "arm": arm, "y": y.astype(int)})
