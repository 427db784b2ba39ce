"""The call that is offered for lme4's and mmrm's terms with a bar gives their likelihood."""

import pytest

import longcov as lc
from longcov._cli.wording import reworded

ORTHODONT = lc.datasets.load("orthodont").assign(pair=lambda rows: rows.Subject.str[1:])
TRIAL = lc.datasets.load("three_arms")


def refusal(formula, table=ORTHODONT):
    with pytest.raises(lc.ModelError, match="holds the mean alone") as caught:
        lc.fit(formula, table, subject="Subject", time="age", cov="cs")
    return caught.value


def as_advised(mean, term, table):
    call = str(refusal(f"{mean} + {term}", table)).partition("and pass ")[2].rstrip(".")
    return lc.fit(mean, table, **{"time": "age"} | eval(f"dict({call})", {"Diagonal": lc.Diagonal}))


@pytest.mark.parametrize(
    ("term", "llf"),  # From lme4 2.0.6.
    [
        ("(1 | Subject)", -223.501258),
        ("(1 | factor(`Subject`))", -223.501258),
        ("(age | Subject)", -221.318343),
        ("(age || Subject)", -221.657290),
        ("(1 | Subject) + (0 + age | Subject)", -221.657290),
        ("(0 + age | Subject)", -222.542842),
        ("(1 | pair/Subject)", -223.501258),
    ],
)
def test_lme4s_terms(term, llf):
    assert as_advised("distance ~ age", term, ORTHODONT).llf == pytest.approx(llf, abs=1e-5)


@pytest.mark.parametrize(
    ("term", "llf"),  # From mmrm 0.3.18.
    [
        ("us(visit | id)", -1320.51349),
        ("ad(visit | id)", -1334.34331),
        ("us(visit | arm / id)", -1256.71538),
    ],
)
def test_mmrms_terms(term, llf):
    result = as_advised("change ~ baseline + arm * visit", term, TRIAL)
    assert result.llf == pytest.approx(llf, abs=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | pair) + (1 | Subject)",
        "(1 | pair:Subject)",
        "(1 | Sex/pair/Subject)",
        "(1 | pair) + ar1(age | Subject)",
    ],
)
def test_no_call_is_offered_that_would_fit_another_model(terms):
    message = str(refusal(f"distance ~ age + {terms}"))
    assert "cluster_random" in message
    assert "and pass" not in message


def test_the_command_line_gets_flags():
    message = reworded(refusal("distance ~ age + (age || Subject)"))
    assert message.endswith('--subject Subject --cov simple --random "Diagonal(age)".')
