"""The error of a probability, as one record of named terms."""

from dataclasses import asdict, astuple, dataclass

import numpy as np


@dataclass(frozen=True)
class Error:
    """Coefficients of variation, whose squares add up to that of the whole.

    Attributes
    ----------
    emulator : float
        The Gaussian process's own uncertainty, calibrated on the calls that it predicted.
    gaps : float
        That of the regressions of each level on the cheaper ones.
    drift : float
        The answer's recent movement.
    integration : float
        That of integrating the emulator on a finite sample.
    sampling : float
        That of the difference estimator.
    noise : float
        What is not known of the distribution of a stochastic model's noise.
    resolution : float
        What so few calls could not have shown.
    breakdowns : float
        Calls that count as safe, and broke at random or may have.
    unfound_regions : float
        What further failure regions may add, if searches were still finding some.
    evidence : float
        That of the likelihood of any evidence, which is emulated too.
    chains, correction : float
        That of the Markov chains, and that of correcting them from a cheap level to the finest.
    """

    emulator: float = 0.0
    gaps: float = 0.0
    drift: float = 0.0
    integration: float = 0.0
    sampling: float = 0.0
    noise: float = 0.0
    resolution: float = 0.0
    breakdowns: float = 0.0
    unfound_regions: float = 0.0
    evidence: float = 0.0
    chains: float = 0.0
    correction: float = 0.0

    @property
    def cv(self) -> float:
        """The whole error."""
        return float(np.linalg.norm(astuple(self)))

    def terms(self) -> dict[str, float]:
        """Return the terms that are not zero by name, largest first. An unknown error has none."""
        named = {name.replace("_", " "): float(term) for name, term in asdict(self).items() if term}
        return dict(sorted(named.items(), key=lambda item: -item[1])) if np.isfinite(self.cv) else {}

    def plus(self, other: "Error") -> "Error":
        """Return the error of a sum with an independent part."""
        return Error(*np.hypot(astuple(self), astuple(other)).tolist())

    def blended(self, other: "Error", share: float) -> "Error":
        """Return the error of an average in which the `other` estimate has this share.

        The two rest on the same calls, so their errors are averaged, and not their variances.
        """
        parts = [(1 - share, self), (share, other)]
        whole = sum(weight * error.cv for weight, error in parts)
        squares = sum(weight * np.square(astuple(error)) / (error.cv or 1) for weight, error in parts)
        return Error(*np.sqrt(whole * squares).tolist())
