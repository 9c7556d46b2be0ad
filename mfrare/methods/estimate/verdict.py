"""Stage 6: pool the rounds, and put into words what was found and what to doubt."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...evaluation.system import SystemLevel
from ...ldt.multistart import match
from ...problem.system import System
from ...sampling.weights import Estimate
from .._run import Run
from .explore import Survey
from .learner import Learner
from .rounds import Round

TOO_SMALL = "The budget was too small to trust the result: {}. Raise it."
# Beyond these, the variance is itself too uncertain for an interval.
_LARGEST_CV, _FEWEST_FAILURES = 0.2, 12
# With fewer probes than this, a second failure region would most likely have been missed.
_FEWEST_PROBES = 20
# Squared c.o.v. of one call in plain sampling from a fair proposal.
_PLAIN = 6.0
# However well the surrogate does, n calls are never credited with a c.o.v. under this over √n:
# they could not have shown a failure region smaller than that.
_RESOLUTION = 0.1


def pooled(rounds: Sequence[Round]) -> Estimate:
    """Average the rounds, with weights set by their sizes and their kind."""
    failures = sum(int(r.failed.sum()) for r in rounds)
    if not failures:
        reason = "No failure was seen among the samples: the probability is unknown, not zero."
        return Estimate(
            -np.inf, np.inf, (f"{reason} Check that the threshold can be reached, or raise the budget.",)
        )
    # Weighing a round by its own variance would favour those that ran low.
    assisted = np.clip(np.median([r.inefficiency for r in rounds if r.expected] or [_PLAIN]), 0.05, 50)
    shares = np.array([len(r.u) / (assisted if r.expected else _PLAIN) for r in rounds])
    log_unit = max(r.log_unit for r in rounds if r.value or r.failed.any())
    factors = shares / shares.sum() * np.exp([min(r.log_unit - log_unit, 0) for r in rounds])
    value = factors @ [r.value for r in rounds]
    if value <= 0:
        seen = special.logsumexp(np.concatenate([r.log_masses[r.failed] for r in rounds])) - np.log(
            len(rounds)
        )
        return Estimate(min(float(seen), 0), np.inf, (TOO_SMALL.format("the surrogate's error swamps it"),))
    cv = float(np.sqrt(factors**2 @ [r.variance for r in rounds]) / value)
    cv = float(np.hypot(cv, _RESOLUTION / np.sqrt(sum(len(r.u) for r in rounds))))
    doubts = []
    if failures < _FEWEST_FAILURES:
        doubts.append(TOO_SMALL.format(f"it rests on only {failures} failure(s)"))
    elif cv > _LARGEST_CV:
        doubts.append(TOO_SMALL.format("a few calls decide it"))
    return Estimate(min(log_unit + float(np.log(value)), 0), cv, tuple(doubts))


def describe(run: Run, surveys: Sequence[Survey], learner: Learner, counted: Sequence[Round]) -> None:
    """Record the regions and the components' shares, the notes, and doubts about the exploration."""
    u, failed = np.vstack([r.u for r in counted]), np.concatenate([r.failed for r in counted])
    log_masses = np.concatenate([r.log_masses + np.log(len(r.u)) for r in counted])
    survey, regions = surveys[-1], surveys[-1].regions
    if failed.any():
        masses = special.softmax(log_masses[failed])
        if points := regions.design_points:
            nearest = np.argmax([u[failed] @ p.u - p.u @ p.u / 2 for p in points], axis=0)
            run.record_points(points, np.bincount(nearest, masses, len(points)))
        if isinstance(run.finest, SystemLevel) and isinstance(run.problem, System):
            blame = run.finest.blame(
                np.vstack([r.components for r in counted if r.components is not None])[failed]
            )
            run.component_shares = dict(zip(run.problem.components, (masses @ blame).tolist(), strict=True))

    run.record_samples(u, failed, log_masses)

    if regions.beta == 0:
        run.notes.append("The median input already fails.")
    else:
        run.notes.append(_found(survey, sum(s.probes for s in surveys)))
        covered = sum(s.covered for s in surveys if s is survey or _shared(s, survey))
        if survey.covered < _FEWEST_PROBES <= covered and run.dim > 3:
            run.notes.append(
                f"Only {survey.probes} probes were of the finest level, so a region that no cheap level has "
                "could have been missed."
            )
        if survey.unfinished or regions.overflowed:
            run.doubts.append(TOO_SMALL.format("signs of further failure regions could not be followed up"))
        elif covered < min(_FEWEST_PROBES, 3 * run.dim - 2):
            run.doubts.append(TOO_SMALL.format("it allowed no real search for other failure regions"))
    run.notes += [_role(cheap, survey, learner) for cheap in surveys[:-1]]
    aimed = sum(len(r.u) for r in counted if r.expected)
    how = (
        f"a surrogate aimed {'all' if aimed == len(u) else aimed} of them"
        if aimed
        else "no surrogate was good enough to aim them"
    )
    run.notes.append(f"The estimate rests on {len(u):,} finest calls; {how}.")


def _found(survey: Survey, probes: int) -> str:
    regions = survey.regions
    if not regions.anchors:
        return f"None of {probes:,} far probes led to a failure region, so the samples followed the slope."
    count = len(regions.anchors)
    where = "one place," if count == 1 else f"{count} places, the nearest"
    return (
        f"Failure was found in {where} {regions.beta:.2f} standard deviations out; "
        f"{probes:,} probes looked for more."
    )


def _shared(cheap: Survey, finest: Survey) -> int:
    """Count the finest level's leading regions that a cheap level has too."""
    own = cheap.regions.anchors
    return sum(match(anchor, own) is not None for anchor in finest.regions.leading()) if own else 0


def _role(cheap: Survey, finest: Survey, learner: Learner) -> str:
    level, shared, true = cheap.level, _shared(cheap, finest), finest.regions.leading()
    roles = ["guided the search" + (", but lacks a failure region" if shared < len(true) else "")] * bool(
        shared
    )
    roles += ["gave gradients"] * bool((slopes := learner.directions.slopes) and slopes.level is level)
    roles += ["screened the samples"] * any(r.helper is level for r in learner.rounds)
    return f"{level.name} {' and '.join(roles) or 'did not pay, and was dropped'}."
