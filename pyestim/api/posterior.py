"""The result of `Fit.sample`, and its figures."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyestim.api.predicting import MANY_UNSOLVED, Predictor
from pyestim.frontend.horizon import axis_of, find_horizon
from pyestim.posterior.chains import CHAINS
from pyestim.posterior.sampling import Draws, predictive_draws
from pyestim.prediction.delta_method import prediction_frame
from pyestim.records import FIXED, OK, Diagnostic, check_level, find_experiment
from pyestim.results.base import Result, interval_frame
from pyestim.results.tables import with_doubts
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, warn
from pyestim.support.threads import numerical_work
from pyestim.text.content import Block, Heading, Paragraph, Table, counted
from pyestim.text.numbers import number, to_precision

Names = str | Iterable[str] | None
_MOST_CURVES, _MOST_POINTS = 6, 40  # experiments that are drawn over time, and as single points


class PosteriorPlots:
    """The figures of a posterior. Each returns a new pyplot figure, or `ax` if that is given."""

    def __init__(self, posterior: Any, predictor: Predictor, draws: Draws) -> None:
        self._posterior, self._predictor, self._draws = posterior, predictor, draws

    def __repr__(self) -> str:
        return "The plots of a posterior: pairs(), trace(), predictive()"

    def pairs(self, *, names: Names = None, ax: Any = None) -> Any:
        """A histogram of each parameter, and the draws of each pair."""
        from pyestim.display.plots import canvas, draws

        snapshot, posterior = self._predictor.snapshot, self._posterior
        return canvas.drawn(
            ax, draws.draw_pairs, snapshot, posterior.theta, posterior.intervals(), names
        )

    def trace(self, *, names: Names = None, ax: Any = None) -> Any:
        """The draws of each chain in turn. They should all look like the same noise."""
        from pyestim.display.plots import canvas, draws

        table = pd.DataFrame(self._draws.table, columns=self._draws.names)
        parameters = self._predictor.snapshot.parameters
        wanted = [names] if isinstance(names, str) else list(table if names is None else names)
        chosen = []
        for name in wanted:
            found = [] if name in table else parameters.find(name, "trace")
            elements = [parameters.names[j] for j in found] or [name]
            chosen += [element for element in elements if element in table]
        return canvas.drawn(ax, draws.draw_trace, table[chosen], self._posterior.summary, CHAINS)

    def predictive(
        self, outputs: Names = None, experiments: Any = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """The measurements, with the bands of the model's value and of a new measurement."""
        from pyestim.display.plots import canvas, draws, measurements

        check_level(level)
        snapshot, recordings = self._predictor.snapshot, self._predictor.fitted.campaign.recordings
        rows = measurements.chosen_measurements(snapshot, outputs, experiments, "predictive")
        is_series = rows.groupby(["experiment", "output"])["index"].nunique().max() > 1
        runs = list(dict.fromkeys(rows["experiment"]))
        shown, bands = runs[: _MOST_CURVES if is_series else _MOST_POINTS], []
        for name in shown:
            recording = recordings[find_experiment(name, snapshot.experiments, "predictive")]
            families = {
                r.family: r.output for r in recording.measured if r.output in set(rows["output"])
            }
            band = self._posterior.predict(None, name, level)
            band["output"] = band["output"].replace(families)
            for family, output in families.items():
                horizon = find_horizon(recording.labeled, family)
                measured = rows.query("experiment == @name and output == @output")
                part = band[band["output"] == output]
                is_curve = horizon and horizon.is_continuous
                if not is_curve and part["index"].isin(measured["index"]).any():
                    part = part[part["index"].isin(measured["index"])]
                bands.append(part.assign(axis=axis_of(recording.labeled, family)))
        left_out, rows = len(runs) - len(shown), rows[rows["experiment"].isin(shown)]
        return canvas.drawn(ax, draws.draw_predictive, rows, pd.concat(bands), level, left_out)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws from the posterior distribution.

    Attributes:
        theta: The parameters, with a row for each draw.
        noise: The parameters of the noise in the same draws, with any spread between runs.
        run_parameters: The random parameters in each run, named like `run1:k`.
        summary: The `mean`, `sd`, `r_hat` and `ess` of each parameter and of the noise.
        failures: At how many of the points that were tried the model had no solution.
        diagnostics: Why the draws are not to be believed, with remedies. Empty if they are.
    """

    theta: pd.DataFrame
    noise: pd.DataFrame
    run_parameters: pd.DataFrame
    summary: pd.DataFrame
    failures: int
    diagnostics: tuple[Diagnostic, ...]
    _draws: Draws
    _predictor: Predictor
    _seed: int

    @property
    def plot(self) -> PosteriorPlots:
        """The figures of these draws, as in `posterior.plot.pairs()`."""
        return PosteriorPlots(self, self._predictor, self._draws)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Credible intervals with equal tails. The `estimate` is the median."""
        snapshot = self._predictor.snapshot
        lower, median, upper = _quantiles(self.theta.to_numpy(), level)
        status = np.where(snapshot.parameters.movable, self._draws.status, FIXED).tolist()
        positions = range(len(median))
        frame = interval_frame(snapshot.parameters, median, positions, lower, upper, status)
        return with_doubts(frame, snapshot)

    @numerical_work()
    def predict(
        self,
        what: Any = None,
        experiment: Any = None,
        level: float = 0.95,
        *,
        at: Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """As `Fit.predict`, from the prediction of every draw. `predicted` is their median."""
        check_level(level)
        predictor, likelihood = self._predictor, self._draws.density.likelihood
        subject, random = predictor.subject(experiment), np.random.default_rng([self._seed, 1])
        prediction = predictor.prediction(what, subject, at, sigma)
        prediction, verdicts = predictor.accurate(prediction, self._draws.values.decisions)
        predicted, measured = np.empty((2, len(self.theta), len(prediction.targets)))
        for rows in map(list, predictor.in_batches(len(self.theta))):
            values = self._draws.values.rows(rows)
            drawn = predictive_draws(likelihood, values, prediction, random)
            predicted[rows], measured[rows] = drawn
        columns = {"predicted": _quantiles(predicted, level)[1]}
        for band, draws in (("", predicted), ("prediction_", measured)):
            ends = _quantiles(draws, level)[[0, 2]]
            for row, mine in prediction.new.by_output() if band and not prediction.is_given else ():
                ends[:, mine] = prediction.new.noise.rounded(row, ends[:, mine])
            lower, upper = ends
            stderr = pd.DataFrame(draws).std().to_numpy()
            columns |= {band + "stderr": stderr, band + "lower": lower, band + "upper": upper}
        is_unsolved = np.isnan(predicted).mean(axis=0) > MANY_UNSOLVED
        is_unsolved &= self._draws.status == OK
        frame = prediction_frame(prediction.subject.name, prediction.targets, columns)
        status = np.where(is_unsolved, "many draws unsolved", self._draws.status)
        return predictor.with_status(frame, prediction, status, verdicts)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with the log-likelihood of each measurement for `arviz.loo`."""
        try:
            import arviz
        except ImportError as error:
            raise ArgumentError(
                "to_arviz needs ArviZ. Install it with `pip install arviz`."
            ) from error
        draws, data = self._draws, self._predictor.estimate.data
        with numerical_work():
            pointwise = draws.density.evaluated(draws.values).pointwise
        named = dict(zip(draws.names, draws.table.T, strict=True))
        named |= _in_runs(draws, data.experiments)
        groups = {
            "posterior": {name: draws.reshape(CHAINS, -1) for name, draws in named.items()},
            "log_likelihood": {"y": pointwise.reshape(CHAINS, -1, len(data))},
            "sample_stats": {"lp": draws.log_density.reshape(CHAINS, -1)},
            "observed_data": {"y": data.value},
        }
        labels = [
            f"{data.experiments[e]}:{data.name(i)}" + f"#{copy + 1}" * bool(copy)
            for i, (e, copy) in enumerate(zip(data.experiment, data.replicate, strict=True))
        ]
        axes: dict[str, Any] = {"dims": {"y": ["measurement"]}, "coords": {"measurement": labels}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, **axes)

    def _content(self) -> list[Block]:
        ends, rows = _quantiles(self._draws.table, 0.95), []
        summaries = self.summary.iterrows()
        for (name, draws), (lower, median, upper) in zip(summaries, ends.T, strict=True):
            spread = min(draws["sd"], (upper - lower) / 2)
            cells = to_precision([median, draws["sd"], lower, upper], spread)
            ess = number(np.round(draws["ess"]), 6)
            rows.append([str(name), *cells, f"{draws['r_hat']:.3f}", ess])
        header = ["parameter", "median", "sd", "95% lower", "95% upper", "R-hat", "ESS"]
        heading = Heading(f"Posterior, {counted(len(self.theta), 'draw')}")
        findings = [Paragraph(str(finding), True) for finding in self.diagnostics]
        return [heading, Table(header, rows, "<>>>>>>", "parameter"), *findings]


def _quantiles(draws: Floats, level: float) -> Floats:
    check_level(level)
    return np.asarray(pd.DataFrame(draws).quantile([(1 - level) / 2, 0.5, (1 + level) / 2]))


def _in_runs(draws: Draws, experiments: list[str]) -> dict[str, Floats]:
    likelihood = draws.density.likelihood
    values, names = likelihood.in_runs(draws.values), likelihood.joint.random.names
    pairs = itertools.product(enumerate(experiments), enumerate(names))
    return {f"{run}:{name}": values[:, e, k] for (e, run), (k, name) in pairs}


@np.errstate(all="ignore")
def as_posterior(draws: Draws, predictor: Predictor, count: int, seed: int) -> Posterior:
    """Label the draws, and warn of whatever is wrong with them."""
    names, index = predictor.snapshot.names, pd.RangeIndex(len(draws.table), name="draw")
    table = pd.DataFrame(draws.table, index, draws.names)
    columns = {"mean": table.mean(), "sd": table.std(), "r_hat": draws.r_hat, "ess": draws.ess}
    summary = pd.DataFrame(columns)
    if draws.diagnostics:
        warn(" ".join(map(str, draws.diagnostics)))
    return Posterior(
        pd.DataFrame(draws.values.decisions[:, : len(names)], index, names).iloc[:count],
        table.iloc[:count, predictor.snapshot.parameters.movable.sum() :],
        pd.DataFrame(_in_runs(draws, predictor.snapshot.experiments), index).iloc[:count],
        summary.rename_axis("parameter"),
        draws.failures,
        draws.diagnostics,
        draws,
        predictor,
        seed,
    )
