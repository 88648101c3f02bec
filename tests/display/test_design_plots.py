"""The figures of a design show its own numbers."""

import runpy

import numpy as np
import pytest
from cases import ROOT
from matplotlib import pyplot
from numpy.testing import assert_allclose

import pyestim

CASES = runpy.run_path(str(ROOT / "tests" / "design_cases.py"))


@pytest.fixture(scope="module")
def plan():
    def programme(m):
        pyestim.dose(m.A, {5: m.charge / 2})

    times, batch = np.arange(1.0, 10), CASES["Batch"]
    fit = pyestim.fit(batch(times[:3], CASES["exact"](times[:3])[1:]))
    yield pyestim.design(batch(times, edit=programme), fit, n=2, samples=2, seed=0, starts=2)
    pyplot.close("all")


def drawn(figure, gid):
    return [line.get_xydata() for ax in figure.axes for line in ax.lines if line.get_gid() == gid]


def test_inputs(plan):
    (ax,) = plan.plot.inputs().axes
    assert ax.get_ylabel() == "dose of A[*]"
    assert_allclose([line.get_xydata()[0] for line in ax.lines], [[5, 1], [5, 1]])


def test_responses(plan):
    figure = plan.plot.responses()
    for run, (curve, samples) in enumerate(
        zip(drawn(figure, "response"), drawn(figure, "samples"), strict=True)
    ):
        assert list(samples[:, 0]) == list(plan.samples.query(f"run == {run}")["index"])
        assert_allclose(np.interp(samples[:, 0], *curve.T), samples[:, 1], rtol=2e-3)


@pytest.mark.parametrize("when", ["before", "after"])
def test_ellipses(plan, when):
    (outline,) = drawn(plan.plot.ellipses(), when)
    assert_allclose(np.ptp(outline, axis=0) / 2, 2.4477 * plan.stderr[when], rtol=1e-3)


def test_scans(plan):
    table = plan.scan({"charge": [0.5, 1, 2]})
    assert_allclose(drawn(plan.plot.scan(table), "scan")[0], table[["charge", "criterion"]])
    reactor = pyestim.design(CASES["doe_reactor"](), mesh="given", starts=1, seed=0)
    grid = {"CA[0]": [1, 3, 5], "T[0]": [400, 500]}
    mesh = reactor.plot.scan(grid).axes[0].collections[0].get_array()
    assert_allclose(mesh.T.ravel(), reactor.scan(grid)["criterion"])
    assert [ax.get_ylabel() for ax in reactor.plot.inputs().axes] == ["T[*]", ""]
