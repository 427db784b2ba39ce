"""Formulas that version 1 of the format read otherwise than R does.

The files in ``version_1/misread`` were written by running this module with the release of then.
"""

import json
import warnings
from pathlib import Path

import longcov as lc
from formula_tables import ROLES, trial

FOLDER = Path(__file__).parent / "version_1" / "misread"
TABLE = trial(8).assign(**{"a b": lambda rows: rows.dose**2, "a_b": lambda rows: rows.base})
#: The arguments of each fit, and what the warning names.
CASES = {
    "intercept": ({"formula": "y ~ dose + (-1)"}, "without 'Intercept'"),
    "one": ({"formula": "y ~ sex:(1 + dose)"}, "without 'sex'"),
    "sign": ({"formula": "y ~ dose + base + -base"}, "with 'base'"),
    "nested": ({"formula": "y ~ sex * dose %in% male"}, "with 'sex'"),
    "reciprocal": ({"formula": "y ~ 1 / dose"}, "now refused"),
    "changes": ({"formula": "cbind(y - base, dose) ~ sex"}, r"with 'the response I\(y - base\)'"),
    "commas": ({"formula": "cbind(y, log(dose, 2)) ~ 1"}, r"without 'the response log\(dose \+ 2"),
    "names": ({"formula": "y ~ I(`a b` + a_b)"}, r"without 'I\(`a b` \+ `a b`\)'"),
    "remainder": ({"formula": "y ~ I(2 * week^2 %% 3 * (!(male & dose > 3)))"}, "2 % 3"),
    "random": ({"formula": "y ~ dose", "random": "dose + (-1)"}, "without 'Intercept'"),
    "innovation": (
        {"formula": "y ~ dose", "cov": "CholeskyRegression(0, 'week + (-1)')"},
        "without 'Intercept'",
    ),
}

if __name__ == "__main__":
    FOLDER.mkdir()
    warnings.simplefilter("ignore")
    found = {}
    for name, (arguments, _) in CASES.items():
        fit = lc.fit(data=TABLE, **ROLES | {"cov": "simple"} | arguments)
        fit.save(FOLDER / f"{name}.longcov")
        found[name] = {"llf": fit.llf, "predicted": fit.predict(TABLE[:3]).to_numpy().tolist()}
    (FOLDER / "answers.json").write_text(json.dumps(found) + "\n")
