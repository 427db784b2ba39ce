"""Try the structures of an analysis plan in their order, and keep the first that converges."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from longcov._errors import DataError, ModelError, UnsuitedError, held_warnings, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._likelihood.problem import Options, Problem

_UNDETERMINED = "The data do not identify a parameter on which the mean's errors depend."
_THIN_VISIT = "A visit or a group with hardly any subjects is the usual cause."


def listed_options(cov: Any, *arguments: Any) -> list[Options]:
    """Check every structure before any is fitted; `arguments` are those of `Options.checked`."""
    structures = cov if isinstance(cov, list | tuple) else [cov]
    if not structures:
        raise ModelError("cov is an empty list.", "Give a structure, such as 'un'.")
    return [Options.checked(each, *arguments) for each in structures]


def first_that_converges(
    plan: list[Options], pose: Callable[[Options], Problem], optimizer: str = "auto"
) -> Estimate:
    """Return it, with the failures before it. If none will do, the first maximum or the last try.

    A maximum that leaves the mean's errors undetermined is a failure too. A structure that cannot
    be fitted to a sound table is passed over with a warning. A fault in the table is raised: a
    later structure might accept it, and give a wrong answer.
    """
    if len(plan) == 1:
        return maximise(pose(plan[0]), optimizer)
    failures, refusals, last = list[tuple[str, str]](), [], None
    undetermined: list[tuple[str, Estimate]] = []
    for j, options in enumerate(plan):
        name = repr(options.structure)
        try:
            last = maximise(pose(options), optimizer)
        except (UnsuitedError, ModelError) as error:
            if _is_due_to_values(options, pose):
                raise
            refusals.append((name, error))
            failures.append((name, str(error)))
            continue
        if last.converged and last.determines_mean:
            for earlier, _ in undetermined:
                warn(f"{earlier} was passed over. {_UNDETERMINED} {_THIN_VISIT}")
            _check_untried(plan[j + 1 :], pose)
            break
        if last.converged:
            undetermined.append((name, replace(last, passed_over=tuple(failures))))
        failures.append((name, _UNDETERMINED if last.converged else last.optimization.message))
    if last is not None:
        for name, refusal in refusals:
            warn(f"{name} could not be tried, and was passed over. " + refusal.args[0])
        if undetermined and len(failures) == len(plan):
            return undetermined[0][1]
        return replace(last, passed_over=tuple(failures))
    if len({why for _, why in failures}) == 1:  # The fault is the model's, whatever the structure.
        raise refusals[0][1]
    raise ModelError("No structure could be fitted. " + " ".join(map(": ".join, failures)))


def _check_untried(plan: list[Options], pose: Callable[[Options], Problem]) -> None:
    """Warn of a column or a parameter that is misnamed, before a day on which it is needed."""
    for options in (each for each in plan if each.structure.columns or each.fixed or each.start):
        try:
            with held_warnings():
                pose(options)
        except (DataError, ModelError) as error:
            warn(f"{options.structure!r} was not needed, but cannot be fitted. " + error.args[0])


def _is_due_to_values(options: Options, pose: Callable[[Options], Problem]) -> bool:
    """Whether it was the user's `fixed` or `start` that failed: no reason to change structure."""
    if options.fixed or options.start:
        with contextlib.suppress(DataError, ModelError):
            return bool(pose(replace(options, fixed={}, start={})))
    return False
