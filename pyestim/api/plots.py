"""`fit.plot`: runs the analyses that a figure needs, and hands their results to `display`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyestim.api.analyses import Analyses, Names
from pyestim.api.posterior import Posterior
from pyestim.display.plots.canvas import Canvas, drawn
from pyestim.display.plots.draws import choose_for_bootstrap, draw_bootstrap
from pyestim.display.plots.intervals import choose_for_profiles, draw_intervals, draw_profiles
from pyestim.display.plots.measurements import chosen_measurements
from pyestim.display.plots.parameters import choose_panels, free_parameters
from pyestim.display.plots.region import choose_pair, draw_correlation, draw_region, is_endless
from pyestim.display.plots.residuals import draw_parity, draw_qq, draw_residuals
from pyestim.display.plots.trajectories import Curves, draw_trajectories, rows_with_curves
from pyestim.frontend.horizon import axis_of
from pyestim.prediction.curves import over_horizon, with_errors
from pyestim.records import Snapshot, check_level
from pyestim.results.base import Result
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap
from pyestim.results.tables import FittedCurve
from pyestim.support.errors import ArgumentError, PyestimError, listing

_REFITS = 200  # enough for a picture, and quick
_OUTLINE, _ENDLESS_OUTLINE = 60, 240  # points; the slices of an endless region are far apart
_SAME_FIT = 1e-6  # how closely a fit that was loaded, or repeated, gives the same estimates

Experiments = str | int | Iterable[str | int] | None
T = TypeVar("T")


class Plots:
    """The figures of a fit.

    Each method returns a new pyplot figure. Given `ax`, one axes or one for each panel, it draws
    there and returns that. What this fit cannot give is left out, and the figure says why.
    `outputs`, `experiments` and `names` take one or several, and the default is all.
    """

    def __init__(self, fit: Analyses) -> None:
        self._fit, self._snapshot = fit, fit._snapshot

    def __repr__(self) -> str:
        methods = (f"{name}()" for name in vars(Plots) if not name.startswith("_"))
        return f"The plots of a fit: {', '.join(methods)}"

    def trajectories(
        self,
        outputs: Names = None,
        experiments: Experiments = None,
        *,
        band: str | None = "confidence",
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """The measurements and the fitted curves, with a panel for each output.

        An output with one point in each experiment is drawn against the experiments. `band` is
        "confidence" for the curve, "prediction" for a new measurement, or None.
        """

        def draw(canvas: Canvas) -> None:
            rows = with_errors(self._snapshot, self._rows(outputs, experiments, "trajectories"))
            curves = fitted_curves(self._fit, rows_with_curves(rows, ax))
            draw_trajectories(canvas, self._snapshot, rows, curves, band, level)

        return drawn(ax, draw)

    def parity(
        self, outputs: Names = None, experiments: Experiments = None, *, ax: Any = None
    ) -> Any:
        """Predicted against measured values. Outputs of one unit and size share a panel."""
        return drawn(ax, lambda on: draw_parity(on, self._rows(outputs, experiments, "parity")))

    def residuals(
        self,
        outputs: Names = None,
        experiments: Experiments = None,
        *,
        against: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Standardized residuals against the prediction, and against time or the experiment.

        `against` picks one of "prediction", "time" and "experiment". On one `ax`, the default is
        the first.
        """

        def draw(canvas: Canvas) -> None:
            draw_residuals(canvas, self._rows(outputs, experiments, "residuals"), against)

        return drawn(ax, draw)

    def qq(self, outputs: Names = None, experiments: Experiments = None, *, ax: Any = None) -> Any:
        """The ordered standardized residuals against the quantiles of the normal distribution."""
        return drawn(ax, lambda canvas: draw_qq(canvas, self._rows(outputs, experiments, "qq")))

    def correlation(self, *, names: Names = None, ax: Any = None) -> Any:
        """The correlation matrix of the estimates."""
        return drawn(ax, draw_correlation, self._snapshot, names)

    def profiles(
        self, profile: Profile | None = None, *, names: Names = None, ax: Any = None
    ) -> Any:
        """Profile likelihoods with their threshold and quadratic approximation.

        Without a result of `fit.profile()`, they are traced to the 95% level.
        """
        check_results(self._snapshot, "profiles", profile, None)

        def draw(canvas: Canvas) -> None:
            chosen = choose_for_profiles(canvas, self._snapshot, profile, names)
            wanted = [self._snapshot.names[j] for j in chosen]
            traced = profile or _attempt(canvas, "profiles", lambda: self._fit.profile(wanted))
            draw_profiles(canvas, self._snapshot, traced, chosen)

        return drawn(ax, draw)

    def bootstrap(
        self, bootstrap: Bootstrap | None = None, *, names: Names = None, ax: Any = None
    ) -> Any:
        """Histograms and pairs of bootstrap refits. One `ax` takes one parameter or one pair.

        Without a result of `fit.bootstrap()`, 200 refits are made with seed 0.
        """
        check_results(self._snapshot, "bootstrap", None, bootstrap)

        def draw(canvas: Canvas) -> None:
            chosen = choose_for_bootstrap(canvas, self._snapshot, names)
            refits = bootstrap or (self._seeded_bootstrap(canvas) if chosen else None)
            draw_bootstrap(canvas, self._snapshot, refits, chosen)

        return drawn(ax, draw)

    def region(
        self,
        a: str | None = None,
        b: str | None = None,
        *,
        level: float = 0.95,
        profile: Profile | None = None,
        bootstrap: Bootstrap | None = None,
        ax: Any = None,
    ) -> Any:
        """The likelihood contour of two parameters, their covariance ellipse and geometric paths.

        The default is the most correlated pair. A `profile` adds its traces, and a `bootstrap`
        its refits.
        """
        check_results(self._snapshot, "region", profile, bootstrap)

        def draw(canvas: Canvas) -> None:
            fit, snapshot, pair = self._fit, self._snapshot, choose_pair(self._snapshot, (a, b))
            x, y = (snapshot.names[j] for j in pair)
            points = _ENDLESS_OUTLINE if is_endless(snapshot, pair) else _OUTLINE
            check_level(level)
            canvas.check_room(1, "")
            outline = partial(fit.confidence_region, x, y, level, points=points)
            ring = _attempt(canvas, "contour", outline)
            paths = _attempt(canvas, "geometric paths", lambda: fit.geometric_paths([x, y], level))
            draw_region(canvas, snapshot, pair, level, ring, paths, profile, bootstrap)

        return drawn(ax, draw)

    def intervals(
        self,
        *,
        names: Names = None,
        level: float | None = None,
        profile: Profile | None = None,
        bootstrap: Bootstrap | None = None,
        posterior: Posterior | None = None,
        ax: Any = None,
    ) -> Any:
        """The asymptotic, profile, geometric and bootstrap intervals, side by side.

        A `profile` or `bootstrap` that is not given is computed, and a `posterior` is added if it
        is given. The default `level` is the profile's, or 0.95.
        """
        check_results(self._snapshot, "intervals", profile, bootstrap, posterior)
        if level is not None and profile is not None and profile.level != level:
            raise ArgumentError(
                f"intervals: the profile was traced to level {profile.level}, not {level}. Leave "
                "out level=, or trace it again with fit.profile(level=...)."
            )
        at = (profile.level if profile else 0.95) if level is None else level

        def draw(canvas: Canvas) -> None:
            snapshot = self._snapshot
            chosen = choose_panels(canvas, snapshot, free_parameters(snapshot, names, "intervals"))
            by = partial(self._fit.intervals, level=at, names=[snapshot.names[j] for j in chosen])
            found: dict[str, pd.DataFrame | None] = {"asymptotic": by("asymptotic")}
            traced = None if profile is None else profile.intervals
            found["profile"] = _attempt(canvas, "profile", traced or partial(by, "profile"))
            found["geometric"] = _attempt(canvas, "geometric interval", partial(by, "geometric"))
            refits = bootstrap or self._seeded_bootstrap(canvas)
            found["bootstrap"] = refits and refits.intervals(at)
            found["posterior"] = posterior and posterior.intervals(at)
            draw_intervals(canvas, snapshot, chosen, at, found)

        return drawn(ax, draw)

    def waterfall(self, multistart: Any, *, ax: Any = None) -> Any:
        """The final S of each start of a result of `pyestim.multistart`, best first."""
        if not (isinstance(multistart, Result) and hasattr(multistart, "starts")):
            raise ArgumentError(
                f"waterfall: multistart is a {type(multistart).__name__}. Give a result of "
                "pyestim.multistart."
            )
        return multistart.plot.waterfall(ax=ax)

    def _rows(self, outputs: Names, experiments: Experiments, where: str) -> pd.DataFrame:
        rows = chosen_measurements(self._snapshot, outputs, experiments, where)
        return described(self._fit, rows)

    def _seeded_bootstrap(self, canvas: Canvas) -> Bootstrap | None:
        """A small, repeatable bootstrap of the kind that this fit allows."""
        kind = "residual" if self._snapshot.scale.dof > 0 else "parametric"
        kind = kind if self._snapshot.is_least_squares else "experiment"
        return _attempt(canvas, "bootstrap", lambda: self._fit.bootstrap(_REFITS, kind, seed=0))


def _attempt(canvas: Canvas, what: str, compute: Callable[[], T]) -> T | None:
    """An analysis, or None and a note if this fit cannot give it."""
    try:
        return compute()
    except ArgumentError as error:
        reason = str(error)
        for k, note in enumerate(canvas.notes):
            if note.startswith("No ") and note.endswith(reason):
                canvas.notes[k] = f"No {what}, n{note[1:]}"
                break
        else:
            canvas.notes.append(f"No {what}. {reason}")
        return None


def described(fit: Analyses, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the component behind each (`family`), and what that runs along (`axis`)."""
    if fit._live is None:
        return rows.assign(family=rows["output"], axis="time or index")
    recordings = fit._live.campaign.recordings
    families = [reading.family for recording in recordings for reading in recording.measured]
    rows = rows.assign(family=[families[i] for i in rows.index])
    firsts = rows.drop_duplicates("output")[["output", "position", "family"]].to_numpy()
    axes = {output: axis_of(recordings[e].labeled, family) for output, e, family in firsts}
    return rows.assign(axis=rows["output"].map(axes))


def fitted_curves(fit: Analyses, rows: pd.DataFrame) -> Curves:
    """The curves through these rows, between the measurements too."""
    if fit._live is None:
        reason = "as the fit was loaded without its experiments"
        return Curves({}, f"The lines only join the fitted values, {reason}.")
    found: dict[tuple[int, str], FittedCurve] = {}
    failures = {}
    for e, of_run in rows.groupby("position"):
        try:
            found |= {(e, name): c for name, c in over_horizon(fit._live, e, of_run).items()}
        except PyestimError as error:
            failures[of_run["experiment"].iloc[0]] = error
    if not failures:
        return Curves(found)
    reason = str(next(iter(failures.values())))
    return Curves(found, f"The lines of {listing(failures)} only join the fitted values. {reason}")


def check_results(
    snapshot: Snapshot, where: str, profile: Any, bootstrap: Any, posterior: Any = None
) -> None:
    """Refuse a result that is something else, or is of another fit."""
    estimates = dict(zip(snapshot.names, snapshot.theta, strict=True))
    for method, result, kind in (
        ("profile", profile, Profile),
        ("bootstrap", bootstrap, Bootstrap),
        ("posterior", posterior, Posterior),
    ):
        if result is None:
            continue
        call = "sample" if kind is Posterior else method
        if not isinstance(result, kind):
            raise ArgumentError(
                f"{where}: {method} is a {type(result).__name__}. Give a result of fit.{call}(), "
                "or leave it out. Parameters are chosen by keyword, as in names=['k']."
            )
        fitted = result.intervals()["estimate"].copy()
        if isinstance(result, Posterior):  # Its intervals have the medians.
            fitted[:] = result._predictor.snapshot.theta
        expected = [estimates.get(name, np.nan) for name in fitted.index]
        partial = kind is not Profile and list(fitted.index) != snapshot.names
        if partial or not np.allclose(fitted, expected, rtol=_SAME_FIT, atol=0):
            raise ArgumentError(
                f"{where}: that {method} is of another fit, with other estimates. Give one from "
                f"this fit's {call}()."
            )
