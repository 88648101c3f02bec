"""The expansion that leads refits, against solving A → B → C again."""

import numpy as np
import pytest
from cases import Series, series_data
from pytest import approx

import pyestim
from pyestim.estimation.refits import refit
from pyestim.model.evaluator import tangent_step
from pyestim.model.taylor import Expanded
from pyestim.model.whole_mesh import WholeMesh
from pyestim.optimize.progress import REFIT, RESAMPLE


@pytest.fixture(params=[[], ["k1", "k2"]], ids=["plain", "in logarithms"])
def estimate(request):
    runs = [Series(series_data(seed)) for seed in range(5, 8)]
    return pyestim.fit(runs, mesh="given", log_scale=request.param)._estimate


def test_its_error_is_of_third_order(estimate):
    (taylor,), (group,), local = estimate.taylors, estimate.model.groups, estimate.local
    here, weights = local.tangents[0].sensitivities, np.ones(group.outputs.shape)

    def errors(share):
        there = local.moved_to(estimate.theta * (1 + share * np.array([1, -2])))
        decisions = there.point.decisions[group.decisions]
        expanded, true = Expanded(taylor, group.everyone, decisions), there.tangents[0]
        step = tangent_step(taylor.origin, decisions, taylor.logs)
        states = here.states + (here.state_jacobian @ step[:, :, None])[:, :, 0]
        gaps = (
            states + taylor.bend(group.everyone, step) - true.sensitivities.states,
            expanded.sensitivities.outputs - true.sensitivities.outputs,
            expanded.sensitivities.output_jacobian - true.sensitivities.output_jacobian,
            expanded.curvature(weights) - true.curvature(weights),
        )
        return np.array([np.abs(gap).max() for gap in gaps])

    assert errors(0.02) / errors(0.01) == approx([8, 8, 4, 2], rel=0.1)


def test_resamples_end_at_the_same_optima_with_fewer_evaluations(estimate, monkeypatch):
    noise = np.random.default_rng(0).normal(0, 0.05, (40, len(estimate.data)))
    batch = estimate.objective.with_data(value=estimate.local.predicted + noise).batch(40)
    counts, ends, linearize = [], [], WholeMesh.linearize

    def counted(group, z, which):
        counts[-1] += len(z)
        return linearize(group, z, which)

    monkeypatch.setattr(WholeMesh, "linearize", counted)
    for effort in (REFIT, RESAMPLE):
        counts.append(0)
        ends.append([each.point.decisions for each in refit(estimate, batch, effort=effort)])
    assert np.abs(np.subtract(*ends) / estimate.covariance.stderr).max() < 1e-5
    assert counts[1] < 0.7 * counts[0]
