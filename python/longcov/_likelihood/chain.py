"""The links that a filter passes through: each subject's rows, and the visits missed between."""

from __future__ import annotations

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._covariance.pairs import Steps
from longcov._covariance.tracing import Traced
from longcov._data.panel import runs
from longcov._data.sites import Sites
from longcov._types import Ints


class Chain:
    """The links of whole subjects, whose rows are ``starts[k]:starts[k + 1]`` of `sites`."""

    def __init__(self, covariance: Covariance, sites: Sites, starts: Ints) -> None:
        self.covariance, self.sites, self._places = covariance, sites, sites
        self.is_first = np.zeros(len(sites), dtype=bool)
        self.is_first[starts[:-1]] = True
        #: Subject k has the links ``starts[k]:starts[k + 1]``.
        self.starts = starts
        #: Each link's row; for a missed visit, ~ the next row. None if the links are the rows.
        self.at: Ints | None = None
        if covariance.structure.form != "state" or covariance.structure.reads != "lag":
            return
        links = np.where(self.is_first, 1, np.diff(sites.visit, prepend=0).clip(1))
        ends = links.cumsum()
        self.at = ~np.repeat(np.arange(len(sites)), links)
        self.at[ends - 1] = np.arange(len(sites))
        self.starts = np.append(0, ends)[starts]
        self.is_first = np.zeros(len(self.at), dtype=bool)
        self.is_first[self.starts[:-1]] = True
        visits = Sites(sites.axis, sites.axis.visit_positions)
        self._places = visits.take(runs(sites.visit - links + 1, links))

    def steps(self, links: Ints) -> Steps:
        return Steps.at(self._places, self.is_first, links)

    def model(self, stored: Traced, group: int, links: Ints) -> list[Traced]:
        """Return the filter's scale, A and the lower triangle of Q, entry by entry.

        The subjects' random effects join the state if the sites have them.
        """
        covariance, steps = self.covariance, self.steps(links)
        sites = steps.later
        if self.at is not None:
            sites = self.sites.take(np.maximum(self.at[links], ~self.at[links]))
        scale = np.sqrt(covariance.variance(stored, group, sites))
        transition = covariance.transition(stored, group, steps)
        if "random" in sites:
            effects = covariance.effects["random"]
            z = effects.design(sites)
            scale, transition = 1.0, effects.in_state(stored, z, steps.first, scale, transition)
        lower = (row[: j + 1] for j, row in enumerate(transition.q))
        return [scale, *(entry for row in (*transition.a, *lower) for entry in row)]


def state_order(outputs: int) -> int:
    """The order of a state whose `Chain.model` has so many entries."""
    return int(np.sqrt((outputs - 1) / 1.5))
