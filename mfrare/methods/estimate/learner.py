"""Runs rounds, and between them refits the emulator and the proposal."""

import numpy as np
from scipy import special

from ..._types import Array
from ...evaluation.level import Level
from ...evaluation.system import SystemLevel
from ...sampling.chains import next_threshold
from ...sampling.diagnostics import effective_size
from ...sampling.proposal import Mixture
from .._run import Run
from .budget import Budget
from .directions import EMULATED_RANK, Directions
from .emulator import Emulator, boundary
from .explore import Survey
from .features import PhysicalScores
from .helpers import Helpers
from .proposal import at_anchors, fit_defensive, inflated_prior
from .rounds import Round, assisted_round, plain_round
from .slopes import Quadratic, sample_slopes
from .training import CAPACITY, TrainingSet

# A round emulates at most so many points, and so many numbers.
_MOST_EMULATED, _MOST_NUMBERS = 50_000, 12 * 10**6
_REHEARSAL, _MOST_REHEARSALS = 4000, 8
# Broken calls that together stand for less than this share of the probability need not stop the run.
_HARMLESS = 1e-3


class Learner:
    """All that has been learnt of the finest level.

    The emulator is `trusted` only while it predicts unseen calls well. Otherwise rounds are plain
    importance sampling, and the proposal follows the real failures.
    """

    def __init__(self, run: Run, budget: Budget, survey: Survey, guide: Level | None) -> None:
        self.run, self.budget, self.survey, self.guide = run, budget, survey, guide
        self.rng, self.dim = run.rng, run.dim
        self.rounds: list[Round] = []
        self.emulator: Emulator | None = None
        self.trusted = False
        self.directions = Directions(survey.regions, self.dim)
        self._helpers = Helpers(run.levels, budget)
        self._quadratic: Quadratic | None = None
        self._physical = PhysicalScores(run.space)
        self._training = TrainingSet(self.dim, self.rng)
        self._training.add(*self._plausible(*run.finest.log.values()))
        self.proposal = at_anchors(self.directions.anchors, self.directions.for_proposal())

    @property
    def all_fails(self) -> bool:
        """Whether the first round sampled the prior itself, and every call failed."""
        return self.survey.regions.beta == 0 and bool(self.rounds[0].failed.all())

    def sample(self, cost: float, final: bool) -> Round:
        """Spend about `cost` on one round; one that is not `final` only teaches, so it emulates less."""
        finest, cost = self.run.finest, min(cost, self.budget.left)
        n = self.budget.calls(finest, cost)
        if self.trusted and self.emulator:
            size = max(min(_MOST_EMULATED // (1 if final else 6), _MOST_NUMBERS // self.dim), 2 * n)
            helper, then = self._helpers.plan(cost, size), self.budget.left - cost

            def rest() -> int:
                """The helper may cost more than planned, if its batches break and are repeated."""
                return max(self.budget.calls(finest, self.budget.left - then), 1)

            done = assisted_round(self.proposal, self.emulator, helper, self._call, rest, size, self.rng)
        else:
            done = plain_round(self.proposal, self._call, n, self.rng)
        if isinstance(finest, SystemLevel):
            done.components = finest.latest
        self.rounds.append(done)
        return done

    def learn(self) -> bool:
        """Take in the last round; return whether it revealed a failure region that matters."""
        last = self.rounds[-1]
        revealed = self._follow_surprises(last)
        if self.directions.slopes is None and self.survey.smooth and self.dim > 2:
            self._take_slopes(last)
        passed = self._judge(last)
        self._training.add(
            last.u, last.margins, last.expected is not None and (last.expected.mean <= 0) != last.failed
        )
        if last.helper is not None and last.cheap is not None:
            self._training.note(last.helper, last.u, last.cheap)
        # The second try has learnt from the calls that exposed the first.
        tries = 2 if passed is not False and self._log_seen() > -np.inf else 1
        self.trusted = any(self._fit(passed) and self._rehearse() for _ in range(tries))
        if self.trusted and self.emulator:
            self._helpers.choose(self.emulator, self._training)
        else:
            self._adapt_to_calls()
        return revealed

    def _follow_surprises(self, last: Round) -> bool:
        """Give an anchor to any lone failure, outside the known regions, that rivals the whole estimate."""
        regions = self.survey.regions
        heavy = last.failed & (last.log_masses > self._log_seen() - np.log(2)) & regions.unexplained(last.u)
        if len(self.rounds) < 3 or not regions.anchors or regions.beta == 0 or not heavy.any():
            return False
        known = regions.leading()
        with self.budget.allowance(min(0.05 * self.budget.plan, self.budget.left / 4)):
            self.survey.follow(last.u[heavy], last.margins[heavy])
        return any(anchor not in known for anchor in regions.leading())

    def _call(self, u: Array, log_masses: Array) -> Array:
        """Call the finest level. Where it breaks at a point too remote to matter, count a failure."""
        remote = log_masses < self._log_seen() + np.log(_HARMLESS / len(u))
        margins = self.run.finest.margin(u, probing=remote)
        return np.where(np.isnan(margins), -np.inf, margins)

    def _log_seen(self) -> float:
        """A rough log probability from real failures alone, which no surrogate can inflate."""
        seen = [special.logsumexp(r.log_masses[r.failed]) for r in self.rounds if r.failed.any()]
        return float(np.median(seen[-5:])) if seen else -np.inf

    def _plausible(self, u: Array, margins: Array) -> tuple[Array, Array]:
        """Keep the probes that look like samples; among many inputs, others would mislead the emulator."""
        excess, slack = (u**2).sum(axis=1) - self.dim, 4 * np.sqrt(self.dim)
        keep = (
            ~np.isnan(margins)
            & (excess > -slack)
            & (excess < (min(self.survey.regions.beta, 12) + 3) ** 2 + slack)
        )
        rows = self.rng.permutation(np.flatnonzero(keep))[: CAPACITY // 3]
        return u[rows], margins[rows]

    def _take_slopes(self, last: Round) -> None:
        rows = self.rng.permutation(np.argsort(np.abs(last.margins))[: max(len(last.u) // 2, 24)])
        leading = at_anchors(self.directions.leading, self.proposal.basis)
        slopes = self.directions.slopes = sample_slopes(
            last.u[rows], last.margins[rows], leading, self.run.finest, self.guide, self.budget, self.rng
        )
        if len(slopes.u) > 30 and len(slopes.directions) > EMULATED_RANK:
            self._quadratic = Quadratic(slopes)

    def _judge(self, last: Round) -> bool | None:
        """Test the emulator on calls that it had not seen; None if they could not tell."""
        if (emulator := self.emulator) is None:
            return None
        belief = last.expected or emulator.predict(last.u)
        q = belief.failure()
        if ((belief.mean <= 0) != last.failed).sum() > 2 + 1.5 * np.minimum(q, 1 - q).sum():
            emulator.caution = min(1.5 * emulator.caution, 3)
        else:
            emulator.caution = max(0.8 * emulator.caution, 1)
        if last.failed.sum() < 5:
            return None
        if last.expected is not None:
            assisted, plain = (
                [r.inefficiency for r in self.rounds if bool(r.expected) is kind] for kind in (True, False)
            )
            return bool(min(last.inefficiency, np.median(assisted[-3:])) < max(min(plain), 6))
        # With equal calls, the assisted variance goes as the first sum, and the plain one as the second.
        squares = np.minimum(last.weights, 3 * last.weights[last.failed].max()) ** 2
        return bool(squares @ (last.failed - q) ** 2 < 0.7 * squares @ last.failed)

    def _fit(self, passed: bool | None) -> bool:
        """Refit the emulator; return whether it looks worth a trial."""
        u, margins = self._training.u, self._training.margins
        if len(u) < 8 or len(np.unique(margins)) < 2:
            return False
        if self.directions.slopes is None or len(self.directions.slopes.u) < 8:
            self.directions.regression = self._training.regression()[None]
        # A failure far deeper than most says little of the boundary, and near a pole it would ruin the fit.
        scale = self._scale()
        if ((margins <= 0) & (margins > -scale)).sum() >= 10:
            rows = (margins > -scale) | np.isinf(margins)
            u, margins = u[rows], margins[rows]
        # Among many inputs there are too few points to model the minor regions as well.
        modelled = len(self.directions.anchors if self.dim <= EMULATED_RANK else self.directions.leading)
        self.emulator = emulator = Emulator(
            u,
            margins,
            scale,
            self.directions.for_emulator(),
            self.directions.anchors,
            modelled,
            self._physical,
            self._quadratic,
            self.emulator,
        )
        explained = 1 - np.mean(emulator.process.residuals**2) / np.var(emulator.targets)
        return bool(passed or explained > (0.6 if passed is None else 0.97))

    def _scale(self) -> float:
        """A few times the depth of a typical failure, or failing that, the size of the smaller margins."""
        margins = np.concatenate([r.margins for r in self.rounds])
        sizes = np.abs(margins - boundary(margins))
        if (rows := np.isfinite(margins) & (margins <= 0) & (sizes > 0)).sum() >= 3:
            log_masses = np.concatenate([r.log_masses for r in self.rounds])
            return 6 * float(
                np.quantile(
                    sizes[rows], 0.6, weights=special.softmax(log_masses[rows]), method="inverted_cdf"
                )
            )
        sizes = np.abs(self._training.margins)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return float(np.quantile(sizes, 0.2)) if sizes.size else 1.0

    def _rehearse(self) -> bool:
        """Run cross-entropy on the emulator, at no cost, and adopt the proposal if it stands up."""
        assert self.emulator is not None
        proposal, basis = self.proposal, self.directions.for_proposal()
        for _ in range(_MOST_REHEARSALS):
            u = proposal.sample(_REHEARSAL, self.rng)
            belief, log_weights = self.emulator.predict(u), -proposal.log_ratio(u)
            threshold = next_threshold(belief.mean, _REHEARSAL // 12)
            elite = belief.mean <= threshold
            proposal = fit_defensive(
                u[elite], log_weights[elite], self.directions.anchors, basis, 0.03, self.rng
            )
            if threshold == 0 and effective_size(log_weights[elite]) > _REHEARSAL / 20:
                break
        failing = belief.mean <= 0
        if failing.sum() > 10 and self._confirmed(u[failing], log_weights[failing] - np.log(_REHEARSAL)):
            self.proposal = proposal
            return True
        return False

    def _confirmed(self, u: Array, log_masses: Array) -> bool:
        """If the emulator sees far more failure than the calls have shown, call the finest level to check."""
        excess = special.logsumexp(log_masses) - self._log_seen()
        if excess < np.log(2):
            return bool(excess > -np.log(4))
        n = min(
            max(int(0.004 * self.budget.plan), 4),
            self.budget.calls(self.run.finest, self.budget.left / 10),
            len(u),
        )
        rows = np.argsort(-log_masses - self.rng.gumbel(size=len(u)))[:n]  # a weighted draw without repeats
        margins = self._call(u[rows], log_masses[rows]) if n else np.empty(0)
        self._training.add(u[rows], margins, margins > 0)
        return n > 0 and bool(special.softmax(log_masses[rows]) @ (margins <= 0) > 0.5)

    def _adapt_to_calls(self) -> None:
        """Take a cross-entropy step on the recent calls themselves."""
        last = self.rounds[-1]
        if last.expected is not None and last.failed.mean() > 0.15:
            return  # its proposal serves, and its calls were picked too unevenly to fit a better one
        recent = [r for r in self.rounds if r.expected is None]
        recent = recent[-4:] if sum(r.failed.sum() for r in recent) > 3 else recent[-1:]
        u, margins = np.vstack([r.u for r in recent]), np.concatenate([r.margins for r in recent])
        sizes = np.array([len(r.u) for r in recent])
        log_masses = -Mixture([r.proposal for r in recent], sizes / sizes.sum()).log_ratio(u)
        elite = margins <= next_threshold(margins, min(max(len(recent[-1].u) // 8, 5), len(margins)))
        if elite.all() and margins[0] > 0 and not self.directions.anchors:
            self.proposal = inflated_prior(self.dim, 1.5 ** len(self.rounds))
        elif (elite.sum() >= 3 and margins[elite].min() < margins.max()) or (margins <= 0).all():
            rows, basis = self.rng.permutation(np.flatnonzero(elite)), self.directions.for_proposal()
            self.proposal = fit_defensive(
                u[rows], log_masses[rows], self.directions.anchors, basis, 0.3, self.rng
            )
