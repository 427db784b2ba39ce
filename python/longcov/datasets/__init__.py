"""Small example tables, in long form. See `load`."""

from __future__ import annotations

from importlib import resources as _resources

import pandas as _pd

from longcov import _errors
from longcov.datasets import _race

__all__ = ["load"]

_SOURCES = {
    "mandible": (
        "T. Zullo, in Timm (1980), as printed in Rao (1996), Table 4.3, with one cell corrected"
    ),
    "orthodont": "Potthoff and Roy (1964)",
    "plants_synthetic": "Synthetic, drawn for longcov",
    "race_synthetic": (
        "Synthetic, with the means and covariances of Zimmerman, Núñez-Antón and El Barmi (1998), "
        "Table 2"
    ),
    "renin": "Hargrave and Castle (1995), as printed in Rao (1996), Table 3.2",
    "rotavirus": "Pickering, Morrow, Herrera and others, as printed in Rao (1996), Table 3.1",
    "three_arms": "Synthetic, drawn for longcov",
    "three_arms_events": "Synthetic, drawn for longcov",
}
_WEEKS = [f"Week {week}" for week in (2, 4, 8, 12, 16)]
_VISITS = {
    "rotavirus": ["wk1", "m1", "m2", "m3", "m4", "m5"],
    "three_arms": _WEEKS,
    "three_arms_events": _WEEKS,
}


def load(name: str) -> _pd.DataFrame:
    """Load an example table, with one row per subject and visit.

    Parameters
    ----------
    name : str
        ``"mandible"``
            Three jaw measurements of 18 patients on three occasions. From T. Zullo, in Timm
            (1980), as printed in Rao (1996), Table 4.3, with one cell corrected.
        ``"orthodont"``
            A skull distance of 27 children at four ages. From Potthoff and Roy (1964).
        ``"plants_synthetic"``
            Synthetic heights of 30 plants of two varieties, each measured on eight to ten days.
            They follow logistic curves, with errors that are correlated and grow with time.
        ``"race_synthetic"``
            Synthetic times of 76 runners over the ten sections of a 100-km race. No row is a
            real runner's, but the sample means, variances and correlations are those in
            Zimmerman, Núñez-Antón and El Barmi (1998), Table 2.
        ``"renin"``
            Plasma renin activity of 16 fetal sheep, with a covariate that changes over time.
            From Hargrave and Castle (1995), as printed in Rao (1996), Table 3.2.
        ``"rotavirus"``
            Antibody titres of 32 women given one of three vaccines, with drop-out. From
            Pickering, Morrow, Herrera and others, as printed in Rao (1996), Table 3.1.
        ``"three_arms"``, ``"three_arms_events"``
            A synthetic trial with missed visits, and its table of intercurrent events.

    Returns
    -------
    pandas.DataFrame
        A new table, with its credit in ``attrs["source"]``.

    Raises
    ------
    DataError
        If there is no such table.
    """
    if name not in list(_SOURCES):
        raise _errors.DataError(_errors.unknown("data set", name, _SOURCES))
    if name == "race_synthetic":
        frame = _race.synthetic_race()
    else:
        with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
            frame = _pd.read_csv(file)
    if name in _VISITS:
        frame["visit"] = _pd.Categorical(frame["visit"], _VISITS[name], ordered=True)
    frame.attrs["source"] = _SOURCES[name]
    return frame
