"""What a plot looks at: a fit's rows and their classes by time, or a table of results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.times import format_label
from longcov._errors import ModelError, first_few, unknown
from longcov._estimation.estimate import Estimate
from longcov._inference.fitted_covariance import group_number
from longcov._likelihood.blocks import Entries
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._options import generator
from longcov._results.fit import Fit
from longcov._types import Floats, Ints

#: More series than this cannot be told apart in one plot.
MOST_SERIES = 12
#: Fewer values than this make no variance or correlation worth drawing.
FEWEST = 3


def estimate_of(fit: Any) -> Estimate:
    """Return a fit's estimate, or refuse what is not a fit."""
    if not isinstance(fit, Fit):
        raise ModelError(f"A plot needs the result of longcov.fit, not a {type(fit).__name__}.")
    return fit._estimate


def response_number(names: list[str], response: str | None) -> int:
    """Resolve `response=`, which is by default the first."""
    if response is not None and response not in names:
        raise ModelError(unknown("response", response, names))
    return 0 if response is None else names.index(response)


def means_by(codes: Ints, values: Floats, size: int, fewest: int = 1) -> Floats:
    """The mean in each of `size` classes; NaN where there are under `fewest` values."""
    counts = np.bincount(codes, minlength=size)
    return np.where(counts >= fewest, np.bincount(codes, values, size) / counts.clip(1), np.nan)


@dataclass(frozen=True, eq=False)
class Classes:
    """Values sorted into classes: one for each distinct value, or intervals of like counts."""

    codes: Ints
    #: The mean of each class.
    centres: Floats
    exact: bool

    def __len__(self) -> int:
        return len(self.centres)


def classify(values: Floats, most: int, intervals: int) -> Classes:
    """Keep up to `most` distinct values apart if they recur; else cut them into `intervals`."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= most and (np.median(counts) >= FEWEST or len(distinct) <= FEWEST):
        return Classes(codes, distinct, True)
    intervals = int(np.clip(len(values) // 15, 2, intervals))
    middles = (counts.cumsum() - counts / 2) / len(values)
    kept, interval = np.unique((middles * intervals).astype(int), return_inverse=True)
    return Classes(interval[codes], means_by(interval[codes], values, len(kept)), False)


class View:
    """One response of a fit, in one covariance group or in all. Arrays have the panel's order."""

    def __init__(self, fit: Any, response: str | None, group: Any = None, seed: Any = 0) -> None:
        self.estimate = estimate_of(fit)
        panel = self.estimate.problem.all_rows("This plot")
        column = response_number(panel.response_names, response)
        self.response = panel.response_names[column]
        #: The response's own factor in the covariance.
        self.scale = float(self.estimate.response_matrix[column, column])
        self.residuals = self.estimate.residuals[:, column]
        #: What the plot's footnote will say.
        self.notes = [] if self.estimate.converged else ["The fit did not converge"]
        self._rng = generator(seed)
        self._one_group = group is not None or panel.groups is None
        observed, rows = self.estimate.problem.observed, slice(None)
        if group is not None:
            number = group_number(panel, group)
            self.residuals = self.residuals[rows := panel.group_rows(number)]
            panel = panel.take_subjects(np.arange(*panel.group_starts[number : number + 2]))
            self.notes.append(f"{panel.roles.group} = {format_label(group)}")
        self.panel, self.sites = panel, panel.sites
        #: On the response's scale; with a link, `residuals` are the working ones.
        self.y = observed.with_offset(observed.y)[rows, column]
        self.fitted = self.estimate.mean[rows, column]

    @cached_property
    def root_weights(self) -> Floats:
        return self.panel.weighted(np.ones((self.panel.n_rows, 1)))[:, 0]

    @cached_property
    def weighted(self) -> Floats:
        """The residuals, each times the root of its weight."""
        return self.residuals * self.root_weights

    @property
    def subject_matter(self) -> str:
        """What `weighted` holds, for an axis's label."""
        if not self.estimate.model.has("distribution"):
            return f"Pearson residuals of {self.response}"
        return f"weighted {self.response}" if self.panel.weights is not None else self.response

    def covariance(self, a: Ints, b: Ints) -> Floats:
        """The fitted covariance of `weighted` at rows `a` and `b`, which share their subjects."""
        whole, stored = self.estimate.problem.covariance, self.estimate.stored
        entries = Entries(whole, self.sites, self.panel.starts, a, b)(stored) if len(a) else 0
        return self.scale * entries * self.root_weights[a] * self.root_weights[b]

    @cached_property
    def factor(self) -> Factor:
        """The fitted covariance, with each subject as a cluster by itself."""
        layouts = Layouts(self.estimate.problem.covariance, self.sites, self.panel.starts)
        return Factor(layouts, self.estimate.stored)

    @cached_property
    def variances(self) -> Floats:
        """The fitted variance of `weighted`."""
        return self.scale * self.factor.variances() * self.root_weights**2

    def require_line(self, plot: str) -> None:
        """Refuse times with several coordinates."""
        if len(names := self.panel.axis.names) > 1:
            raise ModelError(
                f"{plot} needs one time, but this fit has the coordinates {first_few(names)}. "
                "Use variogram or lag_correlations, which go by distance."
            )

    def times(self, most: int = 60, intervals: int = 10) -> Classes:
        """Sort the rows into visits or, where times are irregular, into intervals."""
        time = self.panel.time[:, 0]
        if self.panel.axis.numeric or len(self.panel.axis.visits) > most:
            return classify(time, most, intervals)
        distinct, codes = np.unique(time, return_inverse=True)
        return Classes(codes, distinct, True)

    def names_of(self, times: Classes) -> list[str]:
        """Name each visit, or the middle of each interval."""
        axis, centres = self.panel.axis, times.centres
        if not times.exact:
            gap = np.diff(centres).min() if len(centres) > 1 else 1.0
            digits = 1 - int(np.floor(np.log10(gap)))
            whole = not axis.numeric or (axis.origin is not None and gap > 1)
            centres = centres.round(0 if whole else digits) + 0.0  # The sum turns −0 into 0.
        return axis.labels_of(centres[:, None])

    def standardised(self, times: Classes) -> Floats:
        """Give residuals mean 0 and variance 1 in each group and class; NaN if they are few."""
        cells, size = self.sites.group * len(times) + times.codes, len(times)
        size *= len(self.panel.group_starts)
        # Rows of unlike variance in one class, as by a covariate, would weaken the correlations.
        pearson = self.weighted / np.sqrt(np.where(self.variances > 0, self.variances, np.nan))
        centred = pearson - means_by(cells, pearson, size)[cells]
        spread = np.sqrt(means_by(cells, centred**2, size, FEWEST))[cells]
        return centred / np.where(spread > 0, spread, np.nan)

    def groups(self, most: int = MOST_SERIES) -> tuple[Ints, list[str]]:
        """Return each row's series and their names: the groups, unless they exceed `most`."""
        panel = self.panel
        if panel.groups is not None and not self._one_group:
            if len(panel.groups) <= most:
                names = [f"{panel.roles.group} = {format_label(each)}" for each in panel.groups]
                return self.sites.group, names
            self.notes.append(f"The groups of {panel.roles.group} are pooled")
        return np.zeros(panel.n_rows, dtype=np.intp), [""]

    def sample(self, total: int, most: int, what: str) -> Ints:
        """Choose at most `most` of `total` things, in order, and note it if some are left out."""
        if total <= most:
            return np.arange(total)
        self.notes.append(f"A random {most:,} of {total:,} {what}")
        return np.sort(self._rng.choice(total, most, replace=False))


def require_table(table: Any, columns: Sequence[str], source: str) -> None:
    """Refuse what is not a table with rows and with those columns of numbers."""
    expected = f"Expected a table from {source}"
    if not isinstance(table, pd.DataFrame):
        raise ModelError(f"{expected}, not a {type(table).__name__}.")
    if table.empty:
        raise ModelError(f"{expected}, but this one is empty.")
    numeric = list(table.select_dtypes("number").columns)
    if absent := [name for name in columns if numeric.count(name) != 1]:
        raise ModelError(f"{expected}, but this one has no column of numbers {first_few(absent)}.")
