"""The older interface: turns a model function, data and parameter names into experiments."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyestim.frontend.labels import UNKNOWNS, label_unknowns
from pyestim.frontend.targets import find_component
from pyestim.parmest._checks import MissingPartError, RefusedError, frame, require
from pyestim.parmest._objectives import add_costs, existing_costs
from pyestim.support.errors import ModelError, listing, unknown_name


def group_data(
    data: pd.DataFrame, groupby_column_name: str, use_mean: Iterable[str] | None = None
) -> list[dict[Any, Any]]:
    """One dict for each value of a column, in sorted order, with a list for each column.

    The columns in `use_mean` give their mean in place of a list.
    """
    frame(data, "data")
    if groupby_column_name not in data.columns:
        columns = [str(column) for column in data.columns]
        raise unknown_name("column", groupby_column_name, columns, "group_data")
    names = [use_mean] if isinstance(use_mean, str) else use_mean
    averaged = set(() if names is None else names)
    return [
        {name: x.mean() if name in averaged else x.tolist() for name, x in rows.items()}
        for _, rows in data.groupby(groupby_column_name)
    ]


def split_data(data: Any) -> list[Any]:
    """The data of each experiment. A DataFrame has one experiment in each row."""
    if isinstance(data, pd.DataFrame):
        data = [data.iloc[i].to_frame().T for i in range(len(data))]
    remedy = "a DataFrame, or a list of dicts, DataFrames or names of JSON files"
    require(isinstance(data, list | tuple) and len(data), "data", data, f"{remedy}, not empty")
    for position, entry in enumerate(data):
        valid = isinstance(entry, Mapping | pd.DataFrame | pd.Series | str | os.PathLike)
        require(valid, f"data[{position}]", entry, remedy)
    return list(data)


@dataclass(frozen=True)
class FunctionExperiment:
    """One entry of the data, with the functions that make a model and a cost of it."""

    model_function: Callable[[Any], Any]
    data: Any
    theta_names: Sequence[str]
    obj_function: Callable[[Any, Any], Any] | None

    def get_labeled_model(self) -> Any:
        data = _read_json(self.data) if isinstance(self.data, str | os.PathLike) else self.data
        model = self.model_function(data)
        if not isinstance(model, BlockData):
            raise ModelError(
                f"the model function returned {type(model).__name__}. End it with `return model`."
            )
        if self.obj_function is not None:
            if taken := existing_costs(model):
                raise RefusedError(
                    f"obj_function would override the model's own {listing(taken)}. Leave out "
                    "obj_function to minimise those, or rename them."
                )
            for objective in model.component_objects(pyo.Objective):
                objective.deactivate()
            add_costs(model, self.obj_function(model, data))
        model.del_component(UNKNOWNS)
        label_unknowns(model, [part for name in self.theta_names for part in _find(name, model)])
        return model


def _read_json(path: str | os.PathLike[str]) -> Any:
    try:
        with open(path, encoding="utf-8") as file:
            return json.load(file)
    except (OSError, ValueError) as error:
        raise RefusedError(
            f"Could not read {path} as JSON: {error}. Correct the name or the file, or give its "
            "content as a dict."
        ) from error


def _find(name: str, model: Any) -> list[Any]:
    """The elements that a name means, in the order in which parmest reports them."""
    if (found := find_component(name, model)) is None:
        known = [c.name for c in model.component_objects((pyo.Var, pyo.Param))]
        raise MissingPartError(*unknown_name("Var or Param", name, known, "theta_names").args)
    if found.ctype is pyo.Param and not found.parent_component().mutable:
        return [found]  # Labelling explains what is wrong with it.
    order = pyo.SortComponents.SORTED_INDICES
    return list(found.values(sort=order)) if found.is_indexed() else [found]
