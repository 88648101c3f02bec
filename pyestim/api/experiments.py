"""Asks the user's experiments for their models."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyestim.compat.plugin.stand_in import standing_in
from pyestim.frontend.reading import LabeledModel, read_labels
from pyestim.support.errors import ArgumentError, about_experiment, call_user_function
from pyestim.support.threads import one_caller


def named_experiments(experiments: Any) -> list[tuple[str, Any]]:
    """Each experiment with a name of its own: its `name`, else its position."""
    if isinstance(experiments, Mapping):
        given = list(experiments.items())
    else:
        single = hasattr(experiments, "get_labeled_model") or hasattr(experiments, "ctype")
        members = experiments if isinstance(experiments, Iterable) and not single else [experiments]
        given = [(getattr(experiment, "name", None), experiment) for experiment in members]
    if not given:
        raise ArgumentError("There are no experiments. Give a list with at least one.")
    for position, (_, experiment) in enumerate(given):
        if isinstance(experiment, type) or not hasattr(experiment, "get_labeled_model"):
            what = "a class" if isinstance(experiment, type) else f"a {type(experiment).__name__}"
            raise ArgumentError(
                f"Experiment '{position}' is {what}, not an object with get_labeled_model(). Give "
                "instances of an Experiment subclass, or wrap a model in pyestim.Experiment(model)."
            )
    names = [str(position if name is None else name) for position, (name, _) in enumerate(given)]
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name}#{k}" for k, name in enumerate(names)]
    return [(name, experiment) for name, (_, experiment) in zip(unique, given, strict=True)]


def labeled_models(experiments: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, LabeledModel]]:
    """Build and read each model when it is asked for, once."""
    for name, experiment in experiments:
        with one_caller, about_experiment(name), standing_in:
            model = call_user_function(experiment.get_labeled_model, "get_labeled_model()")
            labeled = read_labels(model)
        yield name, labeled
