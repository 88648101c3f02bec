"""The measurements that a plot shows, and which outputs can share an axis."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pyestim.display.plots import style
from pyestim.display.plots.canvas import NothingToDrawError
from pyestim.records import Snapshot
from pyestim.results.tables import residual_table
from pyestim.support.arrays import Floats, distinct
from pyestim.support.errors import unknown_name

_COMPARABLE = 50  # Beyond this ratio, the smaller output is lost at the foot of the axis.


def chosen_measurements(
    snapshot: Snapshot, outputs: Any, experiments: Any, where: str
) -> pd.DataFrame:
    """The rows of the residuals that are asked for, with each experiment's `position`."""
    rows, places = residual_table(snapshot), pd.Series(snapshot.place, dtype=object)
    rows = rows.assign(position=snapshot.experiment, unit=snapshot.unit, index=places)
    if outputs is not None:
        known, wanted = list(dict.fromkeys(snapshot.output)), [str(n) for n in _listed(outputs)]
        for name in wanted:
            if name not in known:
                raise unknown_name("output", name, known, where)
        rows = rows[rows["output"].isin(wanted)]
    if experiments is not None:
        positions = [_position(each, snapshot.experiments, where) for each in _listed(experiments)]
        rows = rows[rows["position"].isin(positions)]
    if rows.empty:
        raise NothingToDrawError(
            "Those experiments have no measurements of those outputs. Choose others."
            if len(snapshot.measured)
            else "This fit has no measurements to draw. Label them with pyestim.label_outputs."
        )
    return rows


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _position(experiment: Any, names: list[str], where: str) -> int:
    if isinstance(experiment, Integral) and 0 <= int(experiment) < len(names):
        return int(experiment)
    if str(experiment) not in names:
        raise unknown_name("experiment", experiment, names, where)
    return names.index(str(experiment))


def by_output(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each output, in order of first appearance."""
    return dict(iter(rows.groupby("output", sort=False)))


def comparable_groups(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows, split so that the outputs of each part have one unit and a similar size."""
    groups: list[tuple[str, list[float], list[str]]] = []
    for name, of_output in by_output(rows).items():
        unit, size = of_output["unit"].iloc[0], float(of_output["measured"].abs().max())
        for shared, sizes, names in groups:
            if shared == unit and max(*sizes, size) <= _COMPARABLE * min(*sizes, size):
                sizes.append(size)
                names.append(name)
                break
        else:
            groups.append((unit, [size], [name]))
    return [rows[rows["output"].isin(names)] for _, _, names in groups]


def index_label(rows: pd.DataFrame) -> str:
    """What the rows run along. Their column `axis` has that for each, or is empty."""
    first, *others = sorted(set(rows["axis"]) - {""}) or ["index"]
    return "time or index" if others else first


def units_of(rows: pd.DataFrame) -> str:
    """The unit of the rows, or a list if they differ."""
    return ", ".join(unit for unit in rows["unit"].unique() if unit)


def is_series(rows: pd.DataFrame) -> bool:
    """Whether some experiment measures one of these outputs at several times or indices."""
    places = rows[["position", "output", "index"]].drop_duplicates()
    return bool(places.duplicated(["position", "output"]).any())


def places_of(rows: pd.DataFrame) -> tuple[Floats, list[str]]:
    """Where each row goes along its index; and the names of the places, if they are not numbers."""
    if all(isinstance(place, Real) for place in rows["index"]):
        return rows["index"].to_numpy(dtype=float), []
    return _numbered(["-" if place is None else str(place) for place in rows["index"]])


def experiments_of(rows: pd.DataFrame) -> tuple[Floats, list[str]]:
    """Where each row goes along an axis of experiments, and their names."""
    return _numbered(list(rows["experiment"]))


def states_of(rows: pd.DataFrame) -> tuple[Floats, list[str], str]:
    """An axis for rows without an index: the experiments, or the outputs if there is only one."""
    if rows["position"].nunique() == 1 and rows["output"].nunique() > 1:
        return *_numbered(list(rows["output"])), "output"
    return *experiments_of(rows), "experiment"


def _numbered(texts: list[str]) -> tuple[Floats, list[str]]:
    names, places = distinct(texts)
    return places.astype(float), names


def plot_measured(
    ax: Any, rows: pd.DataFrame, x: Any, y: Any, look: dict[str, Any], is_upright: bool = True
) -> Any:
    """Draw values and limits, and return the line of the values."""
    x, y = np.asarray(x), np.asarray(y)
    sides = rows["censored"].to_numpy() if "censored" in rows else np.full(len(rows), "")
    for side in sorted(set(sides) - {""}):
        on_side = sides == side
        ax.plot(x[on_side], y[on_side], **style.limit_dots(look, side, is_upright), gid="limit")
    return ax.plot(x[sides == ""], y[sides == ""], **look, gid="measured")[0]
