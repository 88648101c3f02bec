"""`design` and `discriminate`: check the arguments, and have the best runs found."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyestim.api.arguments import check_mesh_argument
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.api.fit import Fit
from pyestim.api.plan import Design
from pyestim.api.plan_tables import as_design
from pyestim.designs import aims
from pyestim.designs.criteria import Criterion
from pyestim.designs.planned import PlannedRun, planned_run
from pyestim.designs.planning import Task, find_design
from pyestim.frontend.reading import LabeledModel
from pyestim.meshing.sources import GIVEN, REFINE
from pyestim.support.errors import ArgumentError, ModelError, listing, unknown_name
from pyestim.support.runner import Execution, check_count, root_seed
from pyestim.support.threads import numerical_work

_CRITERIA = ("D", "A", "E")
_STARTS = 16


def design(
    experiment: Any,
    fit: Fit | None = None,
    *,
    n: int = 1,
    criterion: str = "D",
    target: Any = None,
    samples: int | None = None,
    robust: bool = False,
    mesh: str | None = None,
    starts: int = _STARTS,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Design:
    """Choose the inputs of the next `n` runs, so that they say the most about the parameters.

    Args:
        experiment: The run to plan. It labels its inputs with `label_design`, and what will be
            measured with `label_outputs`, whose values may be None.
        fit: What is known so far, with the noise. Without it, the design is made at the values
            and the σ that the model has.
        n: The number of runs, which are chosen together.
        criterion: "D" shrinks the joint confidence region, "A" the sum of the squared relative
            errors, and "E" the largest relative error in any direction.
        target: What has to be precise, if not all shared parameters. It is the names of some; or
            quantities as `Fit.predict` takes them, at the inputs that `experiment` has; or
            `(quantities, other_experiment)`. The sum of the quantities' variances is minimised.
        samples: How many of the labelled times to sample at in each run. The default is all.
        robust: Average the criterion over the fit's uncertainty.
        mesh: As for `fit`, whose own choice is the default.
        starts: The number of local searches. The first is from the model's own inputs.
        seed: Makes the search repeatable.
        n_jobs: The number of processes; -1 for all.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
    """
    if criterion not in _CRITERIA:
        raise unknown_name("criterion", criterion, _CRITERIA, "design")
    execution, entropy = Execution(n_jobs, progress), root_seed(seed)
    _check_counts(n, samples, starts)
    with numerical_work():
        name = getattr(experiment, "name", None) or "planned"
        labeled, run = _planned(name, experiment, fit, mesh, samples)
        if robust and not run.knowledge.n_known:
            raise ArgumentError(
                "robust=True averages over the uncertainty of a fit, and there is none. Give a "
                "fit, which may rest mostly on a prior."
            )
        chosen, quantities = _criterion(run, labeled, criterion, target)
        draws = run.knowledge.draws(entropy) if robust else None
        goal = aims.estimation_goal(run, chosen, samples, draws)
    task = Task((run,), (aims.estimation_goal(run, None, samples),), (goal,), n)
    found = find_design(task, starts, entropy, execution)
    named = aims.named_parameters(run.knowledge, target) if target is not None else None
    known = run.knowledge.variables.names
    names = quantities.names if quantities else [known[j] for j in named or ()]
    aim = f"for {listing(names, 3)}" if names else "for all parameters"
    how = [f"{criterion}-optimal"] * (quantities is None) + ["robust"] * bool(robust)
    return as_design(found, [fit], aim + f" ({', '.join(how)})" * bool(how), quantities)


def discriminate(
    rivals: Mapping[str, tuple[Fit, Any]],
    *,
    n: int = 1,
    samples: int | None = None,
    mesh: str | None = None,
    starts: int = _STARTS,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Design:
    """Choose the next `n` runs so that the predictions of rival models differ the most.

    The difference is measured against the noise and against the uncertainty of both models. Of
    three or more, it is that of the pair which can be separated best.

    Args:
        rivals: By name, each model's fit and its planned run. The runs must label the same inputs
            and outputs, and the limits of all of them hold.
        n: This and the other arguments are as for `design`.
    """
    is_pairs = isinstance(rivals, Mapping) and all(
        isinstance(rival, tuple | list) and len(rival) == 2 and rival[0] is not None
        for rival in rivals.values()
    )
    if not is_pairs or len(rivals) < 2:
        raise ArgumentError(
            "discriminate needs two or more rivals, as in {'first order': (fit, planned_run), "
            "'second order': (other_fit, other_planned_run)}."
        )
    execution, entropy = Execution(n_jobs, progress), root_seed(seed)
    _check_counts(n, samples, starts)
    with numerical_work():
        runs = [_planned(str(k), new, fit, mesh, samples)[1] for k, (fit, new) in rivals.items()]
        goals = aims.aligned_goals(runs, samples)
        aimed = zip(runs, goals, strict=True)
        runs = [replace(run, input_columns=g.responses[0].input_columns) for run, g in aimed]
        start = np.array([entry.start for entry in runs[0].inputs])
        pairs = itertools.combinations(range(len(runs)), 2)
        apart = tuple(aims.discrimination_goal(goals, pair, start) for pair in pairs)
    found = find_design(Task(tuple(runs), tuple(goals), apart, n), starts, entropy, execution)
    fits = [fit for fit, _ in rivals.values()]
    return as_design(found, fits, f"to tell apart {listing(rivals)}", None)


def _check_counts(n: int, samples: int | None, starts: int) -> None:
    check_count(n, "n")
    check_count(starts, "starts")
    check_count(1 if samples is None else samples, "samples")


def _labeled(name: str, experiment: Any) -> tuple[str, LabeledModel]:
    return next(labeled_models(named_experiments({name: experiment})))


def _planned(
    name: str, experiment: Any, fit: Fit | None, mesh: str | None, samples: int | None
) -> tuple[LabeledModel, PlannedRun]:
    check_mesh_argument(mesh)
    name, labeled = _labeled(name, experiment)
    if not isinstance(fit, Fit | None):
        raise ArgumentError(
            f"fit is a {type(fit).__name__}. Give the result of pyestim.fit, or None."
        )
    estimate, mode = (fit._estimate, fit._fitted.campaign.mode) if fit else (None, None)
    run = planned_run(name, labeled.model, estimate, mesh or mode, mesh is None)
    if not run.inputs and samples is None:
        raise ModelError(
            f"Experiment '{name}': there is nothing to choose. Label its inputs with "
            "pyestim.label_design(model, components), or give samples= to choose only the times."
        )
    return labeled, run


def _criterion(
    run: PlannedRun, labeled: LabeledModel, kind: str, target: Any
) -> tuple[Criterion, aims.Quantities | None]:
    if (chosen := aims.named_parameters(run.knowledge, target)) is not None:
        return aims.of_parameters(run.knowledge, chosen, kind), None
    if hasattr(type(target), "get_labeled_model"):
        target = (None, target)
    name, mesh = run.name, run.campaign.mode
    is_pair = isinstance(target, tuple) and len(target) == 2
    if is_pair and hasattr(type(target[1]), "get_labeled_model"):
        name, labeled = _labeled(getattr(target[1], "name", None) or "target", target[1])
        target, mesh = target[0], mesh if mesh == REFINE else None
    elif not run.campaign.meshed:
        mesh = GIVEN  # It is checked once, at the design.
    quantities = aims.predicted_quantities(run.knowledge, name, labeled, target, mesh)
    return Criterion("A", quantities.gradients), quantities
