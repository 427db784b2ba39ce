"""Read ``family=`` and ``link=``, in this package's spelling or in SAS's or R's."""

from __future__ import annotations

from typing import Any

from longcov._errors import ModelError, check_choice, option
from longcov._links import IDENTITY, LINKS
from longcov._mean.families import Binomial, Family, Gamma, Linear, Normal, Poisson
from longcov._mean.negative_binomial import NegativeBinomial

FAMILIES = {each.name: each for each in (Normal, Binomial, Poisson, NegativeBinomial, Gamma)}
# The dispersion is estimated unless it is fixed, so R's quasi-families are the same ones.
_ELSEWHERE = {
    **dict.fromkeys(("gaussian", "nor"), "normal"),
    **dict.fromkeys(("binary", "bernoulli", "bin", "quasibinomial"), "binomial"),
    **dict.fromkeys(("poi", "quasipoisson"), "poisson"),
    **dict.fromkeys(("negativebinomial", "negbinomial", "negbin", "nb"), "negative-binomial"),
    "cll": "cloglog",
    "id": "identity",
}


def as_family(family: Any, link: Any = None, k: float | None = None) -> Family:
    """Return the family of that name. Only the negative binomial takes `k`."""
    kind = FAMILIES[_named("family", "normal" if family is None else family, FAMILIES)]
    own = kind.usual_link if link is None else LINKS[_named("link", link, LINKS)]
    if kind is NegativeBinomial and k is not None:
        if not 0 <= k < float("inf"):
            raise ModelError(option("fixed") + f" has k = {k:g}, but k must be 0 or more.")
        return NegativeBinomial(own, k=k, held=True)
    return Linear(own) if kind.name == "normal" and own == IDENTITY else kind(own)


def _named(what: str, given: Any, names: Any) -> str:
    if not isinstance(given, str):
        raise ModelError(option(what) + f" must be text, one of {', '.join(map(repr, names))}.")
    squeezed = "".join(filter(str.isalpha, given.lower()))
    check_choice(what, name := _ELSEWHERE.get(squeezed, given.lower()), names)
    return name
