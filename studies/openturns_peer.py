"""OpenTURNS' methods as study methods, given the same vectorized model and its gradient."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import openturns as ot

import mfrare as mf


class Peer:
    """A problem with independent normal inputs, as an OpenTURNS event in standard space."""

    def __init__(self, problem: mf.Problem, seed: int) -> None:
        ot.RandomGenerator.SetSeed(seed)
        ot.Log.Show(ot.Log.NONE)
        model, inputs = problem.hierarchy.finest, problem.inputs
        self.dim, self.calls, self.gradients = inputs.dim, 0, 0
        scale = inputs.to_physical(np.ones(self.dim)) - inputs.to_physical(np.zeros(self.dim))

        def values(u: Any) -> np.ndarray:
            self.calls += len(u)
            return model.function(inputs.to_physical(np.asarray(u)))[:, None]

        def gradient(u: Any) -> np.ndarray:
            self.gradients += 1
            return (model.gradient(inputs.to_physical(np.asarray([u]))) * scale).T

        function = ot.PythonFunction(self.dim, 1, func_sample=values, gradient=gradient)
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(self.dim)))
        self.event = ot.ThresholdEvent(
            output, ot.Greater() if problem.side == "above" else ot.Less(), problem.threshold
        )

    def run(self, build: Callable[[], Any], block: int, blocks: int) -> mf.study.Outcome:
        """Run an algorithm on batches of `block` points, with no early stop."""
        try:
            algorithm = build()
            algorithm.setBlockSize(block)
            algorithm.setMaximumOuterSampling(blocks)
            algorithm.setMaximumCoefficientOfVariation(0.0)
            algorithm.run()
        except (RuntimeError, TypeError, ValueError) as error:
            raise mf.ConvergenceError(str(error)) from None
        p, half = (
            algorithm.getResult().getProbabilityEstimate(),
            algorithm.getResult().getConfidenceLength(0.95) / 2,
        )
        return mf.study.Outcome(
            p,
            self.calls + self.gradients,
            max(p - half, 1e-300),
            p + half,
            True,
            (self.calls,),
            (self.gradients,),
        )


def form_importance_sampling(problem: mf.Problem, rng: int, budget: int) -> mf.study.Outcome:
    """FORM, then importance sampling at its design point. If FORM fails, other starts and SQP are tried."""
    peer, generator = Peer(problem, rng), np.random.default_rng(rng)

    def build() -> Any:
        for kind, spread in (ot.AbdoRackwitz, 0), (ot.AbdoRackwitz, 1e-3), (ot.AbdoRackwitz, 1), (ot.SQP, 0):
            solver = kind()
            solver.setStartingPoint(spread * generator.standard_normal(peer.dim))
            form = ot.FORM(solver, peer.event)
            with suppress(RuntimeError, TypeError, ValueError):
                form.run()
                return ot.PostAnalyticalImportanceSampling(form.getResult())
        raise RuntimeError("FORM did not converge")

    return peer.run(build, 100, budget // 100)


def subset_sampling(problem: mf.Problem, rng: int, budget: int) -> mf.study.Outcome:
    """Subset sampling, sized for seven steps."""
    peer = Peer(problem, rng)
    return peer.run(lambda: ot.SubsetSampling(peer.event, 2.0, 0.1), budget // 70, 10)


def cross_entropy(problem: mf.Problem, rng: int, budget: int) -> mf.study.Outcome:
    """Cross-entropy in standard space, sized for five steps."""
    peer = Peer(problem, rng)
    return peer.run(lambda: ot.StandardSpaceCrossEntropyImportanceSampling(peer.event, 0.1), budget // 50, 10)


def directional_sampling(problem: mf.Problem, rng: int, budget: int) -> mf.study.Outcome:
    """Directional sampling, at about twenty calls a direction."""
    peer = Peer(problem, rng)
    return peer.run(
        lambda: ot.DirectionalSampling(peer.event, ot.RiskyAndFast(), ot.RandomDirection()), 1, budget // 20
    )
