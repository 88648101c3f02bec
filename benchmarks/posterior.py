"""Posteriors and profile bands: whether they are calibrated, and how fast they are sampled.

    python benchmarks/posterior.py [ranks] [half-life] [speed]

The last also measures NUTS on pyestim's gradients, if the package mici is installed.
"""

import importlib.util
import math
import sys
import warnings

import emcee
import numpy as np
from common import example, print_table, timed
from interval_coverage import curve, oxygen_demand
from peers import alpha_pinene_predictions
from scipy import stats
from threadpoolctl import threadpool_limits

import pyestim
from pyestim.posterior.convergence import autocorrelation_time

RANKED, HALF_LIVES, BINS = 200, 1000, 10
WALKERS, WARM_UP, STEPS = 24, 100, 400


def ranks():
    """The truth is drawn from the prior, so its rank among the posterior's draws is uniform."""
    priors = {"p[0]": stats.uniform(100, 200), "p[1]": stats.lognorm(0.7, scale=0.1)}
    c, found, doubted = np.array([0.02, 0.06, 0.11, 0.22, 0.56, 1.1]), [], 0
    for seed in range(RANKED):
        draws = np.random.default_rng(seed)
        truth = [prior.rvs(random_state=draws) for prior in priors.values()]
        v = truth[0] * c / (truth[1] + c) + draws.normal(0, 25, 6)
        run = curve(lambda top, half, c: top * c / (half + c), [200, 0.1], c, v)
        run.model.measurement_error.set_all_values(25.0)
        posterior = pyestim.fit(run, prior=pyestim.Prior(priors)).sample(2000, seed=seed)
        found.append((posterior.theta < truth).mean())
        doubted += bool(posterior.diagnostics)
    rows = []
    for name, shares in zip(("Vm", "K"), np.transpose(found), strict=True):
        counts = np.histogram(shares, BINS, (0, 1))[0]
        rows.append(
            [name, " ".join(map(str, counts)), f"{stats.kstest(shares, 'uniform').pvalue:.2f}"]
        )
    print_table(["Parameter", "Ranks in each tenth", "p of Kolmogorov and Smirnov"], rows)
    print(f"{doubted} of {RANKED} had a diagnostic.\n")


def half_life():
    hits = []
    for seed in range(HALF_LIVES):
        run, _, (_, k) = oxygen_demand(np.random.default_rng(seed))
        try:
            fit = pyestim.fit(run, bounds={"p[1]": (0, None)})
        except pyestim.FitError:
            hits.append([False, False])
            continue
        bands = (
            fit.predict(lambda m: math.log(2) / m.p[1], method=method).iloc[0]
            for method in ("asymptotic", "profile")
        )
        hits.append([band["lower"] <= math.log(2) / k <= band["upper"] for band in bands])
    print_table(
        ["Linear band", "Profile band"], [[f"{share:.1%}" for share in np.mean(hits, axis=0)]]
    )


def least_ess(chains):
    """`chains` are by chain, draw and parameter. Every sampler is judged by this."""
    return min(draws.size / autocorrelation_time(draws) for draws in np.moveaxis(chains, 2, 0))


def ours_by_chain(fit, count):
    """With 20,000 draws the warm-up takes about the share of the time that the peers' does."""
    return fit.sample(count, seed=0).theta.to_numpy().reshape(4, -1, 5)


def by_solve_ivp(fit, data, moves):
    """σ is integrated out, and the walkers start from the fit's covariance, as an expert has it."""
    times, measured = data.index.to_numpy(dtype=float), data.to_numpy().ravel()

    def log_density(k):
        if (k <= 0).any():
            return -np.inf
        residuals = alpha_pinene_predictions(k, times, 1e-6) - measured
        return -len(measured) / 2 * math.log(residuals @ residuals)

    start = np.random.default_rng(0).multivariate_normal(
        1e5 * fit.theta, 1e10 * fit.covariance(), WALKERS
    )
    sampler = emcee.EnsembleSampler(WALKERS, 5, log_density, moves=moves)
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(0).get_state()), WARM_UP + STEPS
    )
    return 1e-5 * sampler.get_chain(discard=WARM_UP).swapaxes(0, 1)


def by_nuts(fit):
    import mici

    local, root, count = (
        fit._estimate.local,
        np.linalg.cholesky(fit.covariance()),
        len(fit.residuals),
    )

    def slope_and_value(x):
        if (there := local.moved_to(local.point.decisions + root @ x)) is None:
            return x, np.inf
        return -count * there.residuals @ there.jacobian @ root / there.value, count / 2 * math.log(
            there.value
        )

    system = mici.systems.EuclideanMetricSystem(
        lambda x: slope_and_value(x)[1], grad_neg_log_dens=slope_and_value
    )
    sampler = mici.samplers.DynamicMultinomialHMC(
        system, mici.integrators.LeapfrogIntegrator(system), np.random.default_rng(0)
    )
    traces = sampler.sample_chains(
        WARM_UP, STEPS, [np.zeros(5), np.ones(5) / 2], display_progress=False
    ).traces
    return local.point.decisions + np.array(traces["pos"]) @ root.T


def speed():
    pinene = example("alpha_pinene")
    fit, data = pyestim.fit(pinene["AlphaPinene"](pinene["DATA"])), pinene["DATA"]
    samplers = {
        "`fit.sample(20_000)`": lambda: ours_by_chain(fit, 20_000),
        "`fit.sample()`, which is 4,000 draws": lambda: ours_by_chain(fit, 4000),
        "emcee over `solve_ivp`, its default move": lambda: by_solve_ivp(fit, data, None),
        "the same, by differential evolution": lambda: by_solve_ivp(
            fit, data, emcee.moves.DEMove()
        ),
    }
    if importlib.util.find_spec("mici"):
        samplers["mici's NUTS on pyestim's gradients"] = lambda: by_nuts(fit)
    rows, ours = [], None
    for name, work in samplers.items():
        seconds, chains = timed(work)
        rate, draws = least_ess(chains) / seconds, chains.reshape(-1, 5)
        ours = ours or (rate, draws.mean(axis=0), draws.std(axis=0))
        gap, widths = (
            np.abs((draws.mean(axis=0) - ours[1]) / ours[2]).max(),
            draws.std(axis=0) / ours[2],
        )
        cells = [f"{seconds:.1f} s", f"{rate:.3g}", f"{ours[0] / rate:.2g}×", f"{gap:.2f}"]
        rows.append([name, *cells, f"{widths.min():.2f} to {widths.max():.2f}"])
    print_table(
        [
            "Sampler",
            "Time",
            "ESS per second",
            "Ours over it",
            "Means apart, in sd",
            "Its sd over ours",
        ],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    studies = {"ranks": ranks, "half-life": half_life, "speed": speed}
    for study in [studies[name] for name in sys.argv[1:]] or studies.values():
        study()
