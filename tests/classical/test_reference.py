"""The figures of reference/repeated-measures.json, recomputed from the data of Rao (1996)."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from shared_files import read_reference

REFERENCE = read_reference("repeated-measures")
CLOSED, ITERATED = 1e-6, 1e-4

WOMEN = {"subject": "id", "time": "visit"}
PATIENTS = {"subject": "subject", "time": "occasion"}
RESPONSES = ["sor_me", "ans_me", "pal_mp_angle"]
JAW = " + ".join(RESPONSES) + " ~ treatment"
JAW_TERMS = {"group": "treatment", "time": "occasion", "time:group": "occasion:treatment"}
ROTAVIRUS = REFERENCE["rotavirus_log_titre_on_log_baseline_by_vaccine_type3"]
RENIN = REFERENCE["renin_PRA_on_timevarying_MAP_unstructured_ML"]

WILKS = {"wilks": "wilks", "chi2": "chi2", "chi2_df": "num_df", "chi2_p": "chi2_p"}
WILKS |= {"rao_F": "F", "F_df1": "num_df", "F_df2": "den_df", "F_p": "p"}
SPLIT_PLOT = {"df1": "num_df", "df2": "den_df", "p_huynh_feldt_lecoutre": "p_huynh_feldt"}


def on_rotavirus(test, formula):
    table = lc.datasets.load("rotavirus").query("visit <= 'm3'")
    table = table.assign(y=np.log(table["titre"]), baseline=np.log(table["baseline_titre"]))
    with pytest.warns(UserWarning, match="left out 7 of 32 subjects"):
        return test(formula, table, **WOMEN)


def on_mandible(test, formula=JAW, **options):
    return test(formula, lc.datasets.load("mandible"), **PATIENTS, **options)


def check_wilks(row, expected, tolerance):
    assert_allclose(row[list(WILKS.values())], [expected[name] for name in WILKS], tolerance)
    assert_allclose(-row["chi2"] / np.log(row["wilks"]), expected["bartlett_multiplier"], tolerance)


def check_split_plot(row, expected):
    found = row[[SPLIT_PLOT.get(name, name) for name in expected]]
    assert_allclose(found, list(expected.values()), CLOSED)


def check_sphericity(result, expected):
    found = {
        "mauchly_W": result.details["W"],
        "chi2": result.statistic,
        "df": result.df,
        "p_first_order": result.p,
        "epsilon_greenhouse_geisser": result.details["greenhouse_geisser"],
        "epsilon_huynh_feldt_lecoutre_uncapped": result.details["huynh_feldt"],
        "epsilon_huynh_feldt_1976_uncapped": result.details["huynh_feldt_1976"],
    }
    assert found == pytest.approx(expected, rel=CLOSED)


def test_rotavirus_profile_analysis():
    table = on_rotavirus(lc.classical.profile_analysis, "y ~ baseline * vaccine")
    expected = ROTAVIRUS["manova_all_four_visits"] | ROTAVIRUS["manova_time_contrasts"]
    assert list(table.index) == [term.replace("time", "visit") for term in expected]
    for (_, row), figures in zip(table.iterrows(), expected.values(), strict=True):
        check_wilks(row, figures, CLOSED)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ baseline * vaccine", ROTAVIRUS["split_plot"]),
        (
            "y ~ center(baseline) * vaccine",
            REFERENCE["rotavirus_same_model_centred_log_baseline_split_plot"],
        ),
    ],
)
def test_rotavirus_split_plot(formula, expected):
    table = on_rotavirus(lc.classical.split_plot, formula)
    for term, figures in expected.items():
        check_split_plot(table.loc[term.replace("time", "visit")], figures)


def test_rotavirus_sphericity():
    result = on_rotavirus(lc.classical.sphericity, "y ~ baseline * vaccine")
    check_sphericity(result, ROTAVIRUS["sphericity"])


@pytest.mark.parametrize(("scale", "response"), [("raw", "titre"), ("log", "y")])
def test_rotavirus_mardia(scale, response):
    expected = REFERENCE["rotavirus_mardia_25_complete_wk1_to_m3_grand_mean_divisor_n"][scale]
    skewness, kurtosis = on_rotavirus(lc.classical.mardia, f"{response} ~ 1")
    found = {
        "b1": skewness.details["b1"],
        "skewness_chi2": skewness.statistic,
        "skewness_df": skewness.df,
        "skewness_p": skewness.p,
        "b2": kurtosis.details["b2"],
        "kurtosis_z": kurtosis.statistic,
        "kurtosis_p_two_sided": kurtosis.p,
    }
    assert_allclose(list(found.values()), [expected[name] for name in found], CLOSED)


@pytest.fixture(scope="module")
def renin_tables():
    sheep, roles = lc.datasets.load("renin"), {"subject": "subject", "time": "time"}
    with pytest.warns(UserWarning, match="with 16 subjects p is too small"):
        return {
            average: lc.classical.covariate_tests(
                "PRA ~ group", sheep, **roles, covariate="MAP", average=average
            )
            for average in (False, True)
        }


def fit_renin(mean):
    sheep = lc.datasets.load("renin")
    sheep["sign"] = np.where(sheep["group"] == "young", 1.0, -1.0)
    formula = f"PRA ~ 0 + {mean} + C(time):MAP"
    return lc.fit(formula, sheep, subject="subject", time="time", cov="un", method="ml")


def test_renin_full_model(renin_tables):
    found = renin_tables[False].attrs
    old, more, slopes = (list(each.values()) for each in found["coefficients"].values())
    assert_allclose([np.add(old, more), old], RENIN["xi"], ITERATED)
    assert_allclose(slopes, RENIN["gamma"], ITERATED)
    assert_allclose(16 * np.array(found["covariance"]), RENIN["R"], ITERATED)
    assert_allclose(found["llf"], RENIN["loglik"], CLOSED)

    fit = fit_renin("C(time):group")
    assert_allclose(fit.llf, RENIN["loglik"], CLOSED)
    assert_allclose(16 * fit.covariance(), RENIN["R"], ITERATED)
    assert_allclose(fit.params.filter(like="MAP"), RENIN["gamma"], ITERATED)


@pytest.mark.parametrize(
    ("name", "average", "term", "null_mean"),
    [
        ("group_at_all_times(L=[1,-1],M=I)", False, "group", "C(time)"),
        ("time_in_both_groups(L=I,M=contrasts)", False, "time", "group"),
        ("time:group(L=[1,-1],M=contrasts)", False, "time:group", "C(time) + group"),
        (
            "group_averaged_over_time(L=[1,-1],M=ones)",
            True,
            "group",
            "C(time) + sign:poly(time, 2)",
        ),
        ("time_averaged_over_groups(L=[1,1],M=contrasts)", True, "time", "1 + C(time):sign"),
    ],
)
def test_renin_likelihood_ratios(renin_tables, name, average, term, null_mean):
    expected = RENIN["likelihood_ratio_tests"][name]
    found = renin_tables[average].loc[term, ["chi2", "num_df", "p", "llf"]]
    assert_allclose(found, [expected[key] for key in ("chi2", "df", "p", "loglik_null")], ITERATED)

    null = fit_renin(null_mean)
    assert_allclose(null.llf, expected["loglik_null"], CLOSED)
    assert_allclose(16 * null.covariance(), expected["R_null"], ITERATED)
    assert_allclose(null.params.filter(like="MAP"), expected["gamma_null"], ITERATED)


def test_mandible_unstructured_kronecker():
    expected = REFERENCE["mandible_kronecker_unstructured_V_cell_means_ML"]
    v, sigma = expected["V_scaled_V11_is_1"], expected["Sigma_scaled_V11_is_1"]
    found = on_mandible(lc.classical.kronecker_manova).attrs
    assert_allclose(found["V"], v, ITERATED)
    assert_allclose(found["Sigma"], sigma, ITERATED)
    assert_allclose(
        [found[name] for name in ("llf", "g1", "h1", "epsilon")],
        [expected[name] for name in ("loglik", "g1_scaled_V11_is_1", "h1", "epsilon")],
        ITERATED,
    )

    fit = on_mandible(lc.fit, f"{JAW} * C(occasion)", cov="un", method="ml")
    assert_allclose(fit.llf, expected["loglik"], CLOSED)
    assert_allclose(fit.covariance(), np.kron(v, sigma), ITERATED)


def test_mandible_type_h():
    expected = REFERENCE["mandible_type_H_likelihood_ratio_test"]
    test = on_mandible(lc.classical.type_h_test)
    assert_allclose(
        [test.statistic, test.df, test.p, test.details["scaled_chi2"], 2 * test.details["epsilon"]],
        [expected[key] for key in ("chi2", "df", "p", "chi2_times_n_minus_g_over_n", "h1_from_W")],
        ITERATED,
    )


def test_mandible_contrasts_have_the_covariances_behind_the_type_h_test():
    expected = REFERENCE["mandible_type_H_likelihood_ratio_test"]
    jaws = lc.datasets.load("mandible")
    changes = jaws.query("occasion < 3").copy()
    profiles = jaws[RESPONSES].to_numpy().reshape(18, 3, 3)
    changes[RESPONSES] = (expected["contrast_matrix"] @ profiles).reshape(-1, 3)
    free, null = (
        lc.fit(f"{JAW} * C(occasion)", changes, **PATIENTS, cov=cov, method="ml").covariance()
        for cov in ("un", "independent")
    )
    product = np.kron(expected["W_identity_start"], expected["Sigma_identity_start"])
    assert_allclose(free, product, ITERATED)
    assert_allclose(null, np.kron(np.eye(2), expected["Sigma0"]), ITERATED)


@pytest.mark.parametrize(
    ("cov", "name", "tolerance"),
    [
        ("un", "mandible_approximate_MANOVA_h1_from_unstructured_V", ITERATED),
        ("cs", "mandible_mixed_MANOVA_uncorrected_h1_is_2", CLOSED),
    ],
)
def test_mandible_manova(cov, name, tolerance):
    table = on_mandible(lc.classical.kronecker_manova, cov=cov)
    assert list(table.index) == list(JAW_TERMS.values())
    for term, label in JAW_TERMS.items():
        check_wilks(table.loc[label], REFERENCE[name][term], tolerance)


def test_mandible_one_response():
    expected = REFERENCE["mandible_sor_me_univariate_split_plot"]
    table = on_mandible(lc.classical.split_plot, "sor_me ~ treatment")
    for term, label in JAW_TERMS.items():
        check_split_plot(table.loc[label], expected[term])
    result = on_mandible(lc.classical.sphericity, "sor_me ~ treatment")
    check_sphericity(result, expected["sphericity"])


@pytest.mark.parametrize("j", range(3))
def test_mandible_sums_of_squares(j):
    table = on_mandible(lc.classical.split_plot, f"{RESPONSES[j]} ~ treatment")
    ss, error = table["ss"].to_numpy(), table["error_ss"].to_numpy()
    expected = [matrix[j][j] for matrix in REFERENCE["mandible_split_plot_SSCP"].values()]
    assert_allclose([ss[0], error[0], ss[1], ss[2], error[1]], expected, CLOSED)


STRUCTURES = [("cs", "equicorrelation"), ("ar(1)", "markov_AR1")]


@pytest.mark.parametrize("rows", ["complete", "7_rows_deleted"])
@pytest.mark.parametrize(("cov", "name"), STRUCTURES)
def test_mandible_kronecker_fits_and_their_anova(rows, cov, name):
    expected = REFERENCE[f"mandible_{rows}_kronecker_{name}_cell_means_ML"]
    deleted = [tuple(pair) for pair in expected.get("deleted_subject_occasion", [])]
    jaws = lc.datasets.load("mandible").set_index(["subject", "occasion"])
    kept = jaws[~jaws.index.isin(deleted)].reset_index()
    fit = lc.fit(f"{JAW} * C(occasion)", kept, **PATIENTS, cov=cov, method="ml")
    assert fit.nobs == expected["rows"]
    assert_allclose(fit.llf, expected["loglik"], CLOSED)
    assert_allclose(fit.theta["rho"], expected["rho"], ITERATED)
    assert_allclose(fit.covariance().iloc[:3, :3], expected["Sigma"], ITERATED)
    cells = fit.fittedvalues.groupby([kept["treatment"], kept["occasion"]]).first()
    assert_allclose(cells, expected["B"], ITERATED)
    for (_, row), term in zip(fit.anova().iterrows(), JAW_TERMS, strict=True):
        check_wilks(row, expected["gls_wilks_tests"][term], ITERATED)


@pytest.mark.parametrize(("cov", "name"), STRUCTURES)
def test_mandible_manova_with_a_structured_v(cov, name):
    expected = REFERENCE[f"mandible_complete_kronecker_{name}_cell_means_ML"]
    found = on_mandible(lc.classical.kronecker_manova, cov=cov).attrs
    assert_allclose(found["Sigma"], expected["Sigma"], ITERATED)
    assert_allclose(
        [found["llf"], found["V"][0][1], found["h1"], found["g1"]],
        [
            expected["loglik"],
            expected["rho"],
            expected.get("h1", 2),
            expected.get("g1", 1 - expected["rho"]),
        ],
        ITERATED,
    )


def test_orthodont_ar1_fit_and_its_epsilon():
    expected = REFERENCE["orthodont_distance_on_age_by_Sex_AR1_ML"]
    teeth = lc.datasets.load("orthodont").eval("female = 1.0 * (Sex == 'Female')")
    formula = "distance ~ age * female"
    fit = lc.fit(formula, teeth, subject="Subject", time="age", cov="ar(1)", method="ml")
    variance, rho = fit.theta
    assert_allclose(fit.params, expected["beta"], ITERATED)
    assert_allclose(
        [fit.llf, rho, variance, variance * (1 - rho**2), lc.classical.ar1_epsilon(rho, 4)],
        [
            expected[key]
            for key in ("loglik", "rho", "marginal_variance", "innovation_variance", "ar1_epsilon")
        ],
        ITERATED,
    )


@pytest.mark.parametrize(("case", "expected"), REFERENCE["ar1_epsilon_by_t_and_rho"].items())
def test_ar1_epsilon(case, expected):
    visits, rho = re.findall(r"=([\d.]+)", case)
    assert_allclose(lc.classical.ar1_epsilon(float(rho), int(visits)), expected, CLOSED)
