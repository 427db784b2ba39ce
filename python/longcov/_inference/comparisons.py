"""Weights on marginal means: the means themselves, their pairs, or the user's own contrasts."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import DataError, ModelError, first_few, option, unknown, warn
from longcov._inference.request import Request
from longcov._options import finite_number
from longcov._types import Floats, Ints

# As shares of the weights' sizes: a sum that is 0, and one that was most likely meant to be.
_CANCELS, _NEARLY = 1e-12, 0.011


class Comparisons(NamedTuple):
    """Each is a weighted sum of some cells' means."""

    #: Their names, as differences and as ratios.
    names: list[str]
    ratio_names: list[str]
    #: (comparisons, the most cells that one has).
    places: Ints
    weights: Floats
    #: Whether what all the means share cancels in each.
    cancel: bool = True

    @classmethod
    def of_pairs(cls, labels: list[str], earlier: Any, later: Any) -> Comparisons:
        """Subtract each earlier cell from the later one."""
        pairs = [(labels[b], labels[a]) for a, b in zip(earlier, later, strict=True)]
        names = ([sign.join(pair) for pair in pairs] for sign in (" - ", " / "))
        places = np.array([later, earlier], dtype=int).T
        return cls(next(names), next(names), places, np.ones((len(pairs), 1)) * [1, -1])

    def __call__(self, means: Floats) -> Floats:
        """Combine (cells, others, any), so that a mean that is NaN spoils only its own."""
        each = zip(self.places.T, self.weights.T, strict=True)
        return np.asarray(sum(weights[:, None, None] * means[own] for own, weights in each))


def cell_labels(factors: Mapping[Any, pd.Index]) -> list[str]:
    """Name each combination of the factors' levels, the last varying fastest."""
    return [" ".join(map(format_label, cell)) for cell in itertools.product(*factors.values())]


def refuse_tukey(request: Request) -> None:
    """Refuse Tukey's adjustment, for estimates that are not two-sided tests of all pairs."""
    if request.adjust == "tukey":
        raise ModelError(
            "Tukey's adjustment is for two-sided tests of all pairs.",
            "Use " + option("adjust", "dunnett") + " against a reference, or else 'mvt' or Holm's.",
        )


def pairs(labels: list[str], reference: Any, request: Request) -> Comparisons:
    """Return all the pairs, or each other cell against the reference."""
    if reference is not None or request.alternative != "two-sided":
        refuse_tukey(request)
    places = np.arange(len(labels))
    if reference is None and request.adjust != "dunnett":
        return Comparisons.of_pairs(labels, *np.less.outer(places, places).nonzero())
    cell = reference if isinstance(reference, list | tuple) else [reference]
    label = labels[0] if reference is None else " ".join(map(format_label, cell))
    if label not in labels:
        raise ModelError(unknown("reference", label, labels))
    others = np.delete(places, labels.index(label))
    return Comparisons.of_pairs(labels, np.full(len(others), labels.index(label)), others)


def contrasts(factors: Mapping[Any, pd.Index], given: Any) -> Comparisons:
    """Read a dict from each contrast's name to its weights, or one contrast's weights alone."""
    if not hasattr(given, "items") or not len(given):
        raise ModelError(
            "contrasts must map names to weights, as {'effect': {'Active': 1, 'Placebo': -1}}, "
            f"not {given!r}."
        )
    if not any(pd.api.types.is_list_like(each) for _, each in given.items()):
        given = {"contrast": given}
    names = [format_label(name) for name, _ in given.items()]
    if len(set(names)) < len(names):
        raise ModelError("Two contrasts have the same name.")
    dense = np.array([_weights(factors, name, each) for name, each in given.items()])
    width = np.count_nonzero(dense, axis=1).max()
    places = np.argsort(dense == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(dense, places, axis=1)
    left = np.abs(dense.sum(axis=1)) / np.abs(dense).sum(axis=1)
    if rounded := [x for x, own in zip(names, left, strict=True) if _CANCELS < own < _NEARLY]:
        warn(
            f"The weights of {first_few(rounded)} nearly sum to 0, but not quite, so a share of "
            "the mean itself remains. Write a third as 1/3."
        )
    places = np.where(weights == 0, places[:, :1], places)
    return Comparisons(names, names, places, weights, bool((left <= _CANCELS).all()))


def _weights(factors: Mapping[Any, pd.Index], name: Any, given: Any) -> Floats:
    """One contrast's weight on each cell. They come by level, or as a list in the cells' order."""
    labels = cell_labels(factors)
    if hasattr(given, "items"):
        own = [(_place(factors, labels, cell), weight) for cell, weight in given.items()]
    elif pd.api.types.is_list_like(given, allow_sets=False) and len(given) == len(labels):
        own = list(enumerate(given))
    else:
        raise ModelError(
            f"The contrast {name!r} must map levels to weights, or list one for each of the "
            f"{len(labels)} means, and cannot be {given!r}."
        )
    if len(dict(own)) < len(own):
        raise ModelError(f"The contrast {name!r} names a level twice.")
    weights = np.zeros(len(labels))
    for place, weight in own:
        weights[place] = finite_number(f"Each weight of {name!r}", weight)
    if not weights.any():
        raise ModelError(f"The contrast {name!r} has no weight but 0.")
    return weights


def _place(factors: Mapping[Any, pd.Index], labels: list[str], cell: Any) -> int:
    """Find a cell by its label, or by a level of each factor."""
    if not isinstance(cell, tuple):
        if labels.count(label := format_label(cell)) != 1:
            is_number = all(each.dtype.kind == "f" for each in factors.values())
            raise DataError(
                unknown(f"level of {' and '.join(map(repr, factors))}", label, labels),
                "For other values of a covariate, list them in " + option("at") + "."
                if is_number
                else "",
            )
        return labels.index(label)
    if len(cell) != len(factors):
        raise ModelError(f"{cell!r} must have a level of each of {list(factors)}.")
    each = ({name: levels} for name, levels in factors.items())
    codes = [_place(own, cell_labels(own), x) for own, x in zip(each, cell, strict=True)]
    return int(np.ravel_multi_index(codes, [len(levels) for levels in factors.values()]))
