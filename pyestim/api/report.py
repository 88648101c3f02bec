"""`fit.report`: gathers the results that a report shows, and writes it."""

from typing import Any

import pandas as pd

from pyestim.api.analyses import Analyses
from pyestim.api.plots import check_results, described, fitted_curves
from pyestim.display.plots.measurements import chosen_measurements
from pyestim.display.plots.trajectories import rows_with_curves
from pyestim.display.report import sections
from pyestim.display.report.page import answers_html, page
from pyestim.display.report.verdict import verdict
from pyestim.display.summary import fit_title
from pyestim.prediction.curves import with_errors
from pyestim.results.base import content_of
from pyestim.support.files import write_atomically

_MOST_RANKED = 3000  # parameters; the work goes with the cube of their number


def write_report(
    fit: Analyses, path: Any, title: str | None, profile: Any, bootstrap: Any, posterior: Any
) -> None:
    """It traces no profile and draws no sample of its own."""
    check_results(fit._snapshot, "report", profile, bootstrap, posterior)
    snapshot, level = fit._snapshot, profile.level if profile else 0.95
    by_method = {
        "asymptotic": fit.intervals(level=level),
        "profile": profile and profile.intervals(),
        "bootstrap": bootstrap and bootstrap.intervals(level),
        "posterior": posterior and posterior.intervals(level),
    }
    squares = snapshot.is_least_squares
    tests = fit.goodness_of_fit() if squares else None
    is_ranked = squares and 0 < snapshot.parameters.movable.sum() <= _MOST_RANKED
    ranking = fit.identifiability() if is_ranked else None
    intervals, plots = fit.intervals(), ""
    if len(snapshot.measured):
        rows = with_errors(snapshot, described(fit, chosen_measurements(snapshot, None, None, "")))
        drawn = pd.concat(map(rows_with_curves, sections.trajectory_figures(rows)[0]))
        plots = sections.plots_html(snapshot, rows, fitted_curves(fit, drawn))
    content = {
        "Verdict": answers_html(verdict(snapshot, intervals, tests, profile, bootstrap)),
        "Estimates and intervals": sections.estimates_html(snapshot, intervals)
        + sections.methods_html(snapshot, level, by_method),
        "Correlations": sections.correlations_html(snapshot),
        "Goodness of fit": sections.goodness_html(snapshot, tests),
        "Identifiability": sections.identifiability_html(snapshot, ranking),
        "Plots": plots,
        "Profile likelihood": profile and sections.profiles_html(snapshot, profile),
        "Bootstrap": bootstrap and sections.refits_html(snapshot, bootstrap),
        "Posterior": posterior
        and sections.posterior_html(
            snapshot, content_of(posterior), posterior.theta, posterior.intervals()
        ),
        "Settings and versions": sections.settings_html(snapshot),
    }
    heading = "Parameter estimation report" if title is None else str(title)
    write_atomically(path, page(heading, fit_title(snapshot), content))
