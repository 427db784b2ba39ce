"""Draw the manual's pictures from the shipped data: python docs/images/draw.py."""

from pathlib import Path

from matplotlib.figure import Figure

import longcov as lc

FOLDER = Path(__file__).parent


def side_by_side(height: float) -> tuple:
    """Return a figure and its two axes."""
    figure = Figure(figsize=(10, height), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)
    return figure, *figure.subplots(1, 2)


def save(figure: Figure, name: str) -> None:
    """Save beside this script."""
    figure.savefig(FOLDER / f"{name}.png", dpi=100)


def fit_race(cov: object) -> lc.Fit:
    """Fit a straight line to the synthetic race."""
    race = lc.datasets.load("race_synthetic")
    return lc.fit("minutes ~ section", race, subject="runner", time="section", cov=cov)


def main() -> None:
    """Draw each picture."""
    fit = fit_race(lc.SAD(variance=lc.PolynomialVariance(1)))

    figure, left, right = side_by_side(3.8)
    lc.plot.profiles(fit, ax=left).set_title("76 synthetic runners in a 100-km race")
    lc.plot.variances(fit, ax=right).set_title("Their spread grows with the distance")
    save(figure, "race")

    figure, left, right = side_by_side(4.2)
    lc.plot.correlations(fit, ax=left)
    rivals = {"AR(1)": fit_race(lc.AR1()), "AD(2)": fit_race(lc.AD(2))}
    lc.plot.lag_correlations(SAD=fit, **rivals, ax=right)
    save(figure, "correlations")

    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    lc.plot.prism(fit, ax=figure.subplots())
    save(figure, "prism")


if __name__ == "__main__":
    main()
