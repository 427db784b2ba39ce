"""Which columns play which part in a model. They travel together, from the call to the panel."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from longcov._data.readers import (
    ClusterEffects,
    Labels,
    ModelMatrix,
    Reader,
    SubjectEffects,
    Weights,
)
from longcov._errors import DataError, ModelError, option

TimeColumns: TypeAlias = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class Diagonal:
    """Uncorrelated random effects, for ``random=`` or ``cluster_random=``: nlme's ``pdDiag``.

    Each column has a variance of its own, so the model depends on the columns' origin.

    Parameters
    ----------
    formula : str
        The effects, such as ``"1 + years"``.
    """

    __module__ = "longcov"

    formula: str

    def __repr__(self) -> str:
        return f"Diagonal({self.formula!r})"


@dataclass(frozen=True)
class Roles:
    """The arguments of `fit` that name columns, and the columns that the covariance declares."""

    subject: Hashable
    time: TimeColumns
    group: Hashable | None = None
    weights: Hashable | None = None
    random: str | Diagonal | None = None
    cluster: Hashable | None = None
    cluster_random: str | Diagonal | None = None
    covariates: tuple[Reader, ...] = ()

    def __post_init__(self) -> None:
        if self.subject is None:
            raise ModelError(
                option("subject") + " must name a column here.",
                "For a single series, add one that is the same in every row.",
            )
        if self.time is None or not self.times:
            raise ModelError(
                "time must name at least one column.",
                "If the covariance does not depend on time, number each subject's rows, as with "
                "table.groupby(subject).cumcount().",
            )
        for name in (self.subject, *self.times, self.group, self.weights, self.cluster):
            if not isinstance(name, Hashable):
                raise DataError(f"Expected the name of a column, not a {type(name).__name__}.")
        if len(set(self.times)) < len(self.times):
            raise ModelError(option("time") + f" lists a column twice: {self.times}.")
        if self.cluster_random is not None and self.cluster is None:
            raise ModelError(
                option("cluster_random") + " needs the clusters.",
                "Name their column with " + option("cluster") + ".",
            )
        if self.cluster is not None and self.cluster == self.subject:
            raise ModelError(
                f"{self.cluster!r} is both the subject and the cluster.",
                "For effects of each subject, use " + option("random", "1") + ".",
            )

    @property
    def times(self) -> list[Hashable]:
        return list(self.time) if isinstance(self.time, list | tuple) else [self.time]

    @property
    def identifiers(self) -> list[Hashable]:
        """The columns that together identify a subject, outermost first."""
        return [self.subject] if self.cluster is None else [self.cluster, self.subject]

    @property
    def readers(self) -> dict[Hashable, Reader]:
        """What fills each column of `Sites`, by its key there."""
        kinds = {"group": Labels, "weights": Weights}
        kinds |= {"random": SubjectEffects, "cluster_random": ClusterEffects}
        given: dict[str, Any] = {role: getattr(self, role) for role in kinds}
        found: dict[Hashable, Reader] = {
            role: kinds[role](value.formula if isinstance(value, Diagonal) else value)
            for role, value in given.items()
            if value is not None
        }
        return found | {reader: reader for reader in self.covariates}

    @property
    def formulas(self) -> list[str]:
        return [each.name for each in self.readers.values() if isinstance(each, ModelMatrix)]
