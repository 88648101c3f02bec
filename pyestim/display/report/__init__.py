"""`fit.report`: one HTML file that leads with a verdict."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from pyestim.display.provenance import check_results
from pyestim.display.report import sections
from pyestim.display.report.page import answers_html, page
from pyestim.display.report.settings import settings_blocks
from pyestim.display.report.verdict import verdict
from pyestim.display.summaries import fit_title
from pyestim.errors import ArgumentError
from pyestim.files import write_atomically

if TYPE_CHECKING:
    from pyestim.results.fit import Fit
    from pyestim.results.profile import Profile
    from pyestim.results.resamples import Bootstrap


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    title: str | None,
    profile: Profile | None,
    bootstrap: Bootstrap | None,
) -> None:
    """Write the report. It traces no profile and draws no sample of its own."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(
            f"report: path is {path!r}. Give the name of a file, such as 'fit.html'."
        )
    snapshot = fit._snapshot
    check_results(snapshot, "report", profile, bootstrap)
    intervals = fit.intervals()
    tests = fit.goodness_of_fit() if snapshot.is_least_squares else None
    content = {
        "Verdict": answers_html(verdict(snapshot, intervals, tests, profile, bootstrap)),
        "Estimates and intervals": sections.estimates(fit, intervals)
        + sections.methods(fit, profile, bootstrap),
        "Correlations": sections.correlations(fit),
        "Goodness of fit": sections.goodness(fit, tests),
        "Identifiability": sections.identifiability(fit),
        "Plots": sections.plots(fit),
        "Profile likelihood": sections.profiles(fit, profile),
        "Bootstrap": sections.refits(fit, bootstrap),
        "Settings and versions": sections.complete(settings_blocks(snapshot)),
    }
    heading = "Parameter estimation report" if title is None else str(title)
    write_atomically(path, page(heading, fit_title(snapshot), content))
