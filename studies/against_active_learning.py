"""Error against calls, for `estimate` and for OpenTURNS' active learning.

OpenTURNS gets a process with a linear trend, a Latin hypercube twice as wide as the inputs, and the U
criterion on subset samples, with each of two kernels. Its process sees the physical inputs at unit spread,
which suits these models better than standard space does. It is given the whole budget, and its last
process is integrated to about 0.3%, so that the error of its subset samples does not count.
"""

from functools import partial

import numpy as np
import openturns as ot
import openturns.experimental as experimental
from common import ESTIMATE_SEED, save, size, study
from engineering import ENGINEERING, PORTAL, PULSE, TRUSS
from matplotlib import pyplot

import mfrare as mf

BUDGETS = size([25, 50, 100], [25])
NAMES = size(["pulse", "truss", "portal_frame"], ["pulse"])
MARGINALS = {len(marginals): marginals for marginals in (PULSE, TRUSS, PORTAL)}


def standardised(marginal: object) -> ot.Distribution:
    """Return a normal, lognormal or Gumbel distribution of SciPy's, moved to mean 0 and deviation 1."""
    mean, deviation = marginal.mean(), marginal.std()
    if marginal.dist.name == "lognorm":
        return ot.LogNormal(np.log(marginal.median() / deviation), marginal.args[0], -mean / deviation)
    return {"norm": ot.Normal(), "gumbel_r": ot.GumbelMuSigma(0, 1).getDistribution()}[marginal.dist.name]


def openturns(problem: mf.Problem, rng: int, budget: int, smooth: bool) -> mf.study.Outcome:
    """Run `ActiveLearningReliabilityAlgorithm` on a problem's finest level."""
    ot.RandomGenerator.SetSeed(rng)
    ot.Log.Show(ot.Log.NONE)
    dim, calls = problem.inputs.dim, []
    marginals = MARGINALS[dim]
    means, deviations = np.array([(marginal.mean(), marginal.std()) for marginal in marginals]).T
    law = ot.JointDistribution([standardised(m) for m in marginals])

    def seen(u: np.ndarray) -> np.ndarray:
        """Return the process's coordinates of points in standard space."""
        return (problem.inputs.to_physical(u) - means) / deviations

    def margin(z: ot.Sample) -> np.ndarray:
        calls.append(len(z))
        return problem.hierarchy.finest(means + deviations * np.asarray(z))[:, None] / unit

    def subsets(function: ot.Function, samples: int) -> ot.SubsetSampling:
        output = ot.CompositeRandomVector(function, ot.RandomVector(law))
        simulation = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        simulation.setBlockSize(samples)
        simulation.setMaximumOuterSampling(1)
        return simulation

    unit = abs(problem.hierarchy.finest(problem.inputs.to_physical(np.zeros((1, dim))))[0])
    model = ot.PythonFunction(dim, 1, func_sample=margin)
    design = ot.LHSExperiment(ot.Normal([0.0] * dim, [2.0] * dim), max(dim + 6, 10)).generate()
    design = ot.Sample(seen(np.asarray(design)))
    kernel = ot.SquaredExponential([3.0] * dim) if smooth else ot.MaternModel([3.0] * dim, 2.5)
    trend = ot.LinearBasisFactory(dim).build()
    fitter = ot.GaussianProcessFitter(design, model(design), kernel, trend)
    fitter.setOptimizationBounds(ot.Interval([0.3] * dim, [100.0] * dim))
    try:
        criterion = experimental.ActiveLearningUFunction(0.0, 1e9)  # never met, so the budget is used
        learner = experimental.ActiveLearningReliabilityAlgorithm(fitter, subsets(model, 1000), criterion)
        learner.setConvergenceCriterion(learner.ACTIVE_LEARNING)
        learner.setBlockSize(1000)
        learner.setMaximumOuterSampling(1)
        learner.setSimulationAlgorithmSeed(rng)
        learner.setMaximumIterations(int(budget) - len(design))
        learner.run()
        process = learner.getResult().getGprResult().getMetaModel()
    except (RuntimeError, TypeError, ValueError) as error:
        raise mf.ConvergenceError(str(error)) from None
    # The process costs nothing, so it is integrated as well as estimate integrates its own.
    emulated = mf.Model(lambda u: np.ravel(process(seen(u))), vectorized=True)
    exact = mf.estimate(mf.Problem(emulated, mf.Inputs.standard_normal(dim), below=0), budget=400, rng=rng)
    return mf.study.Outcome(exact.probability, sum(calls))


METHODS = {
    "estimate": mf.estimate,
    "OpenTURNS, squared exponential": partial(openturns, smooth=True),
    "OpenTURNS, Matérn 5/2": partial(openturns, smooth=False),
}

if __name__ == "__main__":
    done = study(
        "against_active_learning",
        METHODS,
        {name: ENGINEERING[name][0] for name in NAMES},
        6,
        first=ESTIMATE_SEED,
        references={name: ENGINEERING[name][1] for name in NAMES},
        budgets=BUDGETS,
    )
    axes = pyplot.subplots(1, len(NAMES), figsize=(10, 3), sharey=True, squeeze=False, layout="constrained")[
        1
    ][0]
    for ax, name in zip(axes, NAMES, strict=True):
        for method in METHODS:
            errors = [row.rmse for row in done.table() if (row.problem, row.method) == (name, method)]
            ax.loglog(BUDGETS, errors, "o-", label=method)
        ax.set(title=name, xlabel="calls")
        ax.set_xticks(BUDGETS, map(str, BUDGETS))
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}%")
    axes[0].set_ylabel("relative RMSE")
    axes[0].legend(frameon=False, fontsize=8)
    save(axes[0], "against_active_learning")
