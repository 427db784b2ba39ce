"""The groups of flags from which the commands are put together, with their help."""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Sequence
from typing import Any

from longcov._call import METHODS
from longcov._cli import flags
from longcov._cli.flags import add_choice, listed
from longcov._estimation.search import OPTIMIZERS
from longcov._inference.multiplicity import ADJUSTMENTS
from longcov._inference.reference_grid import WEIGHTS
from longcov._inference.request import FAMILIES
from longcov._inference.sampling import DDF, VCOV
from longcov._inference.scales import EFFECTS, SCALES
from longcov._inference.wald import SIDES
from longcov._links import LINKS
from longcov._mean import spelling
from longcov._trial.events import STRATEGIES
from longcov._trial.result import STANDARD_ERRORS


def add_model(parser: ArgumentParser, methods: Sequence[str] = METHODS[:2], **cov: Any) -> Any:
    """Add the file, and what every model needs. Return the group, for more."""
    kinds = "a text, Excel, Parquet, SAS, SPSS or Stata file"
    # After --cov it is read as one more structure, so `parse` looks for it.
    parser.add_argument("file", metavar="FILE", help=kinds).required = False
    group = parser.add_argument_group("the model", "Column names match in any letter case.")
    add = group.add_argument
    add(
        "--formula",
        required=True,
        metavar="F",
        help='the mean, such as "y ~ arm * visit", perhaps with a term such as us(visit | id) or '
        "(1 | id) in place of flags; it may hold Python code, so use only one you trust",
    )
    add("--subject", metavar="S", help="the column that identifies subjects")
    add(
        "--time",
        metavar="T",
        help="the column of times, dates or visit labels; or coordinates, as x,y",
    )
    add("--cov", nargs="+", metavar="C", **cov)
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="the rows to use, such as \"PARAMCD == 'SYSBP' and AVISITN > 0\"; may be repeated",
    )
    add("--visits", type=listed, metavar="A,B,...", help="the visit labels, in order")
    add_choice(group, "--method", methods, "how the covariance is estimated")
    add("--group", metavar="COLUMN", help="give each of its levels a covariance of its own")
    add("--threads", type=int, metavar="N", help="by default, every core")
    return group


def add_roles(group: Any) -> None:
    """Add the parts of a model that an imputation does not have."""
    add = group.add_argument
    meaning = "precisions, not sampling weights: each divides its row's residual variance"
    add("--weights", metavar="COLUMN", help=meaning)
    add(
        "--random",
        metavar="TERMS",
        help='random effects per subject, such as 1 or "1 + years"; uncorrelated ones, as '
        '"Diagonal(1 + years)"',
    )
    add("--cluster", metavar="COLUMN", help="the centres or other clusters in which subjects lie")
    add("--cluster-random", metavar="TERMS", help="random effects per cluster, as for --random")


def add_fitting(group: Any) -> None:
    """Add those, and what steers a fit."""
    add_roles(group)
    add = group.add_argument
    add(
        "--family",
        metavar="NAME",
        help=f"the responses: {', '.join(spelling.FAMILIES)}; by default, normal",
    )
    add("--link", metavar="NAME", help=f"{', '.join(LINKS)}; by default, the family's usual one")
    add(
        "--parameters",
        action="extend",
        type=flags.named_formulas,
        metavar="NAME[=TERMS],...",
        help="makes the formula a curve in these, each with any terms of its own: top=arm,rate",
    )
    for flag, purpose in (("--fixed", "hold a covariance's"), ("--start", "start any")):
        meaning = f"{purpose} parameter at a value; may be repeated"
        add(flag, action="extend", type=flags.named_numbers, metavar="NAME=X", help=meaning)
    add_choice(group, "--optimizer", OPTIMIZERS, "the search")


def add_tables(parser: ArgumentParser) -> None:
    """Add what may be asked of a fit, new or saved."""
    defaults = (
        "With a family other than normal, or by GEE, --ddf defaults to normal, and --vcov to CR0 "
        "unless there are random effects. A saved fit keeps its own."
    )
    group = parser.add_argument_group("tests and tables", defaults)
    add = group.add_argument
    columns: dict[str, Any] = {"action": "extend", "type": listed, "metavar": "FACTOR"}
    add_choice(group, "--ddf", DDF, "every table's degrees of freedom", False)
    add_choice(group, "--vcov", VCOV, "their standard errors", False)
    add("--anova", action="store_true", help="type III tests of the formula's terms")
    add(
        "--slice",
        action="extend",
        type=flags.named_values,
        metavar="COLUMN=X",
        help="type III tests of the other terms, with a column held at this number or label",
    )
    add("--means", help="least-squares means of a factor, or of several, as a,b", **columns)
    add("--pairwise", help="differences of a factor's least-squares means", **columns)
    add("--contrast", help="weighted sums of a factor's means, as --weigh gives them", **columns)
    add(
        "--weigh",
        action="append",
        type=flags.contrast_weights,
        metavar="NAME:LEVEL=X,...",
        help="a contrast, such as doses:Low=1/2,High=1/2,Placebo=-1; repeat it for several",
    )
    add("--report", help="a study report's table of the arms' means and differences", **columns)
    add("--decimals", type=int, metavar="N", help="the decimals in that table; 2")
    add("--by", help="give those at each level of another factor", **columns)
    add(
        "--at",
        action="extend",
        type=flags.named_values,
        metavar="COLUMN=X",
        help="hold a column at this number or label; repeat it for other columns or values",
    )
    add_choice(
        group, "--mean-weights", (*WEIGHTS[1:], WEIGHTS[0]), "how other factors are averaged", False
    )
    add("--slope", metavar="COLUMN", help="take each mean's derivative in this covariate")
    add("--reference", metavar="LEVEL", help="compare each other level with this one alone")
    _add_question(group)
    add(
        "--influence",
        type=str.lower,
        choices=("subject", "cluster", "row"),
        metavar="UNIT",
        help="how far deleting each subject, cluster or row would move the fit",
    )
    add("--refit", action="store_true", help="estimate the covariance again after each deletion")


def _add_alternative(group: Any, margin: str) -> None:
    add_choice(group, "--alternative", SIDES, "how an effect lies to the margin", False)
    group.add_argument("--margin", type=flags.number, metavar="X", help=margin)


def _add_question(group: Any) -> None:
    add = group.add_argument
    add_choice(group, "--scale", SCALES, "response undoes a log or a link", False)
    meaning = f"on that scale: {', '.join(EFFECTS)}; by default, the one that suits the transform"
    add("--effect", type=str.lower, choices=EFFECTS, metavar="NAME", help=meaning)
    add_choice(group, "--adjust", ADJUSTMENTS, "for several effects", False)
    add_choice(
        group,
        "--adjust-over",
        FAMILIES,
        "adjust within each visit or --by, or over all rows",
        False,
    )
    _add_alternative(group, "the effect under the null: 0, or 1 for a ratio")
    add("--level", type=flags.confidence, metavar="X", help="the confidence level; 0.95")


def add_imputation(parser: ArgumentParser) -> None:
    """Add the assumptions of an imputation, and its analysis."""
    group = parser.add_argument_group("the imputation")
    add = group.add_argument
    add("--arm", required=True, metavar="A", help="the column of treatment arms")
    add(
        "--reference",
        action="append",
        metavar="[ARM=]ARM",
        help="the control arm; or repeat it to give each arm's own reference",
    )
    add(
        "--events",
        metavar="FILE",
        help="a file of the subjects who had an event, with the first visit that it affects; or "
        "dropout, for an event after each subject's last response",
    )
    add(
        "--strategy",
        action="extend",
        type=listed,
        metavar="NAME,...",
        help=f"what follows an event: {', '.join(STRATEGIES)}, or a column of the events; by "
        "default j2r; list several to set them side by side",
    )
    add_choice(group, "--inference", STANDARD_ERRORS, "the standard errors")
    add("--n", type=int, metavar="N", help="bootstrap samples (1,000), or imputations (200)")
    add("--seed", type=int, metavar="N", help="the same seed gives the same result")
    add("--strata", action="extend", type=listed, metavar="A,B,...", help="resample within these")
    add("--max-failures", type=int, metavar="N", help="how many samples may fail; 1%% of --n")

    group = parser.add_argument_group("the analysis")
    add = group.add_argument
    add("--ancova", metavar="TERMS", help='the regression by visit, such as "arm + baseline"')
    add_choice(group, "--mean-weights", WEIGHTS, "how an arm's mean is averaged", False)
    _add_question(group)
    add("--percentile", action="store_true", help="take limits from a bootstrap's own quantiles")
    add(
        "--delta",
        action="append",
        type=flags.arm_size,
        metavar="ARM=X",
        help="add this to the arm's imputed responses; may be repeated",
    )
    add(
        "--tipping",
        action="append",
        type=flags.arm_sizes,
        metavar="ARM=FROM:TO:STEP",
        help="test one effect over a range of deltas, or a list a,b,c; repeat it for a grid",
    )
    add("--tipping-visit", metavar="VISIT", help="that effect's visit; by default, the last")
    add("--tipping-term", metavar="TERM", help='that effect, such as "Active - Placebo"')
    add("--after-event", action="store_true", help="add deltas only from a subject's event on")
    for flag in ("--step", "--lag"):
        meaning = "a number for each visit, for a delta that grows from the event on"
        add(flag, type=flags.numbers, metavar="X,X,...", help=meaning)


def add_plan(parser: ArgumentParser) -> None:
    """Add the assumptions of a power calculation, and its question."""
    group = parser.add_argument_group("the plan", "FILE has typical subjects' expected means.")
    add = group.add_argument
    meaning = "the covariance's parameters, as sigma2=25,rho=0.5; may be repeated"
    add("--theta", action="extend", type=flags.named_numbers, metavar="NAME=X", help=meaning)
    meaning = "a saved fit, for the structure and the parameters that are not given"
    add("--pilot", metavar="FIT.longcov", help=meaning)
    meaning = "a term, a coefficient or an equation; repeat equations for a joint test"
    add("--test", required=True, action="append", metavar="TERM", help=meaning)
    either = group.add_mutually_exclusive_group(required=True).add_argument
    either("--n", type=int, metavar="N", help="the copies of the plan, to find the power")
    either("--power", type=flags.confidence, metavar="X", help="the power wanted, to find n")
    add("--value", type=flags.number, metavar="X", help="the value under the null; 0")
    add("--alpha", type=flags.confidence, metavar="X", help="the level of the test; 0.05")
    _add_alternative(group, "for equivalence, how far from that value the margins lie")
    add_choice(group, "--ddf", DDF, "the test's degrees of freedom", False)
    add(
        "--retention",
        action="append",
        type=flags.subject_shares,
        metavar="[ID=]X,X,...",
        help="the share still observed at each visit; or repeat it for each planned subject",
    )
    add("--simulations", type=int, metavar="N", help="also fit and test so many synthetic trials")
    add("--seed", type=int, metavar="N", help="the same seed gives the same result")


def add_output(parser: ArgumentParser, picture: str) -> Any:
    """Add the forms of output that every command has. Return the group, for more."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print strict JSON, and nothing else")
    group.add_argument("--plot", metavar="OUT.png", help=f"draw {picture}, as PNG, PDF or SVG")
    return group


def add_reading(parser: ArgumentParser) -> None:
    """Add what says how a file is laid out."""
    wide = parser.add_argument_group(
        "a file with a column per visit",
        "--time then names the new column of visits. Without --subject, each row is a subject.",
    )
    wide.add_argument(
        "--wide",
        action="append",
        metavar="[NAME=]COLUMNS",
        help='a column per visit, as a prefix, a pattern such as "*_score", or a list a,b,c; they '
        "become the column NAME, by default the response; repeat it for several measures",
    )
    wide.add_argument(
        "--times",
        type=listed,
        metavar="T1,T2,...",
        help="the time of each of those columns; by default, it is read from the name",
    )
    group = parser.add_argument_group("reading the file", "A message says when one is needed.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    group.add_argument("--sep", metavar="CHAR", help="the character between cells, or tab")
    group.add_argument("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group()
    for flag, first, date in (("--dayfirst", True, "3 April"), ("--monthfirst", False, "4 March")):
        meaning = f"03/04/2020 is {date}"
        order.add_argument(flag, dest="dayfirst", action="store_const", const=first, help=meaning)
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or its number from 1")
    group.add_argument("--header", type=int, metavar="N", help="the line with the column names")
    for flag, purpose in (
        ("--names", "the column names, for a file that has none"),
        ("--codes", "the SPSS or Stata columns to read as their codes, not their labels"),
    ):
        group.add_argument(flag, action="extend", type=listed, metavar="A,B,...", help=purpose)
