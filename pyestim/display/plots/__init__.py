"""`fit.plot` and `multistart.plot`. Only this package and the report import matplotlib."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from pyestim.display.plots.bootstrap import draw_bootstrap
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.correlation import draw_correlation
from pyestim.display.plots.intervals import draw_intervals
from pyestim.display.plots.measurements import chosen_measurements
from pyestim.display.plots.profiles import draw_profiles
from pyestim.display.plots.region import draw_region
from pyestim.display.plots.residuals import draw_parity, draw_qq, draw_residuals
from pyestim.display.plots.trajectories import draw_trajectories
from pyestim.display.plots.waterfall import draw_waterfall
from pyestim.display.provenance import check_results

if TYPE_CHECKING:
    from pyestim.results.fit import Fit
    from pyestim.results.multistart import Multistart
    from pyestim.results.profile import Profile
    from pyestim.results.resamples import Bootstrap

Names = str | Iterable[str] | None
Experiments = str | int | Iterable[str | int] | None


def _drawn(ax: Any, draw: Callable[[Canvas], None]) -> Any:
    canvas = Canvas(ax)
    try:
        draw(canvas)
    except NothingToDrawError as reason:
        canvas.notes.clear()
        canvas.explain(str(reason))
    return canvas.finish()


class Plots:
    """The figures of a fit.

    Each method returns a new pyplot figure. Given `ax`, one axes or one for each panel, it draws
    there and returns that. What this fit cannot give is left out, and the figure says why.
    `outputs`, `experiments` and `names` take one or several, and the default is all.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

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
            rows = chosen_measurements(self._fit, outputs, experiments, "trajectories")
            draw_trajectories(canvas, self._fit, rows, band, level)

        return _drawn(ax, draw)

    def parity(
        self, outputs: Names = None, experiments: Experiments = None, *, ax: Any = None
    ) -> Any:
        """Predicted against measured values. Outputs of one unit and size share a panel."""

        def draw(canvas: Canvas) -> None:
            draw_parity(canvas, chosen_measurements(self._fit, outputs, experiments, "parity"))

        return _drawn(ax, draw)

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
            rows = chosen_measurements(self._fit, outputs, experiments, "residuals")
            draw_residuals(canvas, self._fit, rows, against)

        return _drawn(ax, draw)

    def qq(self, outputs: Names = None, experiments: Experiments = None, *, ax: Any = None) -> Any:
        """The ordered standardized residuals against the quantiles of the normal distribution."""

        def draw(canvas: Canvas) -> None:
            draw_qq(canvas, chosen_measurements(self._fit, outputs, experiments, "qq"))

        return _drawn(ax, draw)

    def correlation(self, *, names: Names = None, ax: Any = None) -> Any:
        """The correlation matrix of the estimates."""
        return _drawn(ax, lambda canvas: draw_correlation(canvas, self._fit, names))

    def profiles(
        self, profile: Profile | None = None, *, names: Names = None, ax: Any = None
    ) -> Any:
        """Profile likelihoods with their threshold and quadratic approximation.

        Without a result of `fit.profile()`, they are traced to the 95% level.
        """
        check_results(self._fit._snapshot, "profiles", profile, None)
        return _drawn(ax, lambda canvas: draw_profiles(canvas, self._fit, profile, names))

    def bootstrap(
        self, bootstrap: Bootstrap | None = None, *, names: Names = None, ax: Any = None
    ) -> Any:
        """Histograms and pairs of bootstrap refits. One `ax` takes one parameter or one pair.

        Without a result of `fit.bootstrap()`, 200 refits are made with seed 0.
        """
        check_results(self._fit._snapshot, "bootstrap", None, bootstrap)
        return _drawn(ax, lambda canvas: draw_bootstrap(canvas, self._fit, bootstrap, names))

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
        check_results(self._fit._snapshot, "region", profile, bootstrap)
        return _drawn(
            ax, lambda canvas: draw_region(canvas, self._fit, (a, b), level, profile, bootstrap)
        )

    def intervals(
        self,
        *,
        names: Names = None,
        level: float | None = None,
        profile: Profile | None = None,
        bootstrap: Bootstrap | None = None,
        ax: Any = None,
    ) -> Any:
        """The asymptotic, profile, geometric and bootstrap intervals, side by side.

        A `profile` or `bootstrap` that is not given is computed. The default `level` is the
        profile's, or 0.95.
        """
        check_results(self._fit._snapshot, "intervals", profile, bootstrap)
        return _drawn(
            ax, lambda canvas: draw_intervals(canvas, self._fit, names, level, profile, bootstrap)
        )

    def waterfall(self, multistart: Multistart, *, ax: Any = None) -> Any:
        """The final S of each start of a result of `pyestim.multistart`, best first."""
        return MultistartPlots(multistart).waterfall(ax=ax)


class MultistartPlots:
    """The figures of a multistart. Those of its best fit are at `multistart.best.plot`."""

    def __init__(self, multistart: Multistart) -> None:
        self._multistart = multistart

    def __repr__(self) -> str:
        return "The plots of a multistart: waterfall()"

    def waterfall(self, *, ax: Any = None) -> Any:
        """The final S of each start, best first. Returns a new figure, or `ax` if it is given."""
        return _drawn(ax, lambda canvas: draw_waterfall(canvas, self._multistart))
