"""A quick stand-in for a finest level, for studies that would take millions of solves."""

import numpy as np
from common import size

import mfrare as mf
from mfrare import surrogates


def with_stand_in(problem: mf.Problem, nodes: list[int]) -> mf.Problem:
    """Let a fine spline play the finest level at its cost."""
    *cheap, finest = problem.hierarchy
    near_failure = surrogates.failure_design(problem.inputs, mf.form(problem, rng=0), size(100, 4), rng=0)
    runs, trials = (
        surrogates.Samples.from_model(finest, design, n_jobs=-1)
        for design in (surrogates.grid_design(problem.inputs, nodes, radius=8), near_failure)
    )
    spline = surrogates.grid_interpolant(runs, method="spline", validation=trials, cost=1, name="finest")
    print(f"the stand-in is within {np.abs(spline(trials.x) - trials.y).max():.1g} K near failure")
    return problem.with_model(mf.FidelityHierarchy([*cheap, spline]))
