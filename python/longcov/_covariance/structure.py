"""The base class of covariance structures. docs/contributing.md shows how to add one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.tracing import Traced
from longcov._covariance.value import Value
from longcov._covariance.variance import Variance, VisitVariance
from longcov._data.panel import Panel
from longcov._data.readers import Reader
from longcov._data.sites import Sites
from longcov._errors import ModelError, about, unknown

_NAMED_VARIANCES = {"constant": Variance(), "visit": VisitVariance()}
#: Among a spelling's arguments, the number that is written in place of its "(q)".
NUMBER = object()


class Step(NamedTuple):
    """A Markov step between two times, over which their correlation is ``1 - slack + excess``."""

    #: The fraction of every earlier correlation that is lost on the way.
    slack: Traced
    #: For a structure that is Markov only once a nugget of either sign is taken out.
    excess: Traced = None


class Transition(NamedTuple):
    """How a state moves to a row: it is multiplied by `a`, and gains noise of covariance `q`.

    Both are lists of rows, and each entry is a number or has one per step. The state's first entry
    is the row's error, before the variance function scales it. At a subject's first row, `q` is the
    state's whole covariance, and `a` is not read.
    """

    a: list[list[Traced]]
    q: list[list[Traced]]


#: How a message shows the nugget held at a value.
HELD_NUGGET = about("fixed", "fixed={'tau2': ...}", {"tau2": ...})


@dataclass(frozen=True, repr=False)
class Structure(Value):
    """A correlation, a variance function and perhaps a nugget.

    A subclass says what it `reads`, lists its `parameters`, and gives its `correlation`. Formulas
    are plain NumPy in stored values: see `tracing` and `domains`. All else is optional.
    """

    #: Other programs' names for it, each with the arguments that it stands for.
    spellings: ClassVar[dict[str, dict[str, Any]]] = {}

    variance: str | Variance = field(default="constant", kw_only=True)
    nugget: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.variance, type) or not isinstance(self.variance, str | Variance):
            raise ModelError(
                "variance must be 'constant', 'visit' or a variance function such as "
                f"PolynomialVariance(1), not {self.variance!r}."
            )
        if isinstance(self.variance, str) and self.variance not in _NAMED_VARIANCES:
            raise ModelError(unknown("variance", self.variance, _NAMED_VARIANCES))
        if not isinstance(self.nugget, bool | np.bool_):
            raise ModelError(
                f"nugget must be True or False, not {self.nugget!r}.",
                "To give it a value, pass " + HELD_NUGGET + " to the fit.",
            )

    @property
    def reads(self) -> str:
        """What it needs of the times.

        That is "distance", "time" (on a line), "lag" (visits in order), "visit" (visits in any
        order), "history" (all of a subject's earlier times) or "nothing".
        """
        return "distance"

    def parameters(self, sample: Sample) -> list[Parameter]:
        """The correlation's parameters, with their ranges and starting values."""
        raise NotImplementedError

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        """The correlation of each pair; the two rows of a pair are never at the same time."""
        slack, excess = self.step(theta, pairs)
        return 1 - slack if excess is None else 1 - slack + excess

    # To be fitted in O(p), give one of these in place of `correlation`, or beside it.

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        """The Markov step across each pair."""
        raise NotImplementedError

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        """How a small state moves over each step. By lag, a step is always one visit long."""
        raise NotImplementedError

    @property
    def form(self) -> str:
        """Which formula to fit by: "step", "excess" (a step that has one), "state" or "dense"."""
        if type(self).step is not Structure.step:
            return "step"
        return "dense" if type(self).transition is Structure.transition else "state"

    @property
    def memory(self) -> int:
        """How many earlier times a transition reads."""
        return 1

    # To depend on more of the data than its times.

    @property
    def columns(self) -> tuple[Reader, ...]:
        """The other columns that it reads from `Sites`."""
        return self.variance_function.columns

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        """Return it with whatever depends on the data, or on held values, filled in."""
        return self

    # To help the optimiser, and inference.

    def transform(self, sample: Sample) -> JointTransform | None:
        """Coordinates for the last parameters of the variance and correlation together."""
        return None

    def for_variance(self, sample: Sample) -> Sample:
        """The residuals from which the variance function takes its start."""
        return sample

    def absorbs(self, visits: int) -> set[str]:
        """Which of "nugget" and "intercept" it could reproduce by itself, if one were added."""
        return set()

    def orders(self, visits: int) -> tuple[int, ...] | None:
        """For an antedependence model, the number of predecessors that each visit depends on."""
        return None

    @property
    def linear_in(self) -> str:
        """Whether the matrix is linear in its "stored" values, in "SAS's" parameters, or not."""
        return ""

    # To give covariances that are not a correlation times standard deviations.

    def covariance(self, theta: Traced, pairs: Pairs, deviations: Traced) -> Traced:
        """The covariance of each pair, given the product of the variance function's roots."""
        return deviations * self.correlation(theta, pairs)

    def own_variance(self, theta: Traced, sites: Sites) -> Traced:
        """What the variance function is multiplied by."""
        return 1.0

    @property
    def variance_function(self) -> Variance:
        return _NAMED_VARIANCES[self.variance] if isinstance(self.variance, str) else self.variance
