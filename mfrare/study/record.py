"""What a study keeps of one run."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """What a method from another library returns to a study, in place of a `Result`.

    Attributes
    ----------
    probability, cost : float
    low, high : float
        The 95% interval; NaN if there is none.
    reliable : bool
    calls, gradient_calls : tuple of int
        One count a level.
    build_cost : float
        What the levels that it called had cost to build. It is not part of `cost`.
    warnings : tuple of str
    """

    probability: float
    cost: float
    low: float = math.nan
    high: float = math.nan
    reliable: bool = True
    calls: tuple[int, ...] = ()
    gradient_calls: tuple[int, ...] = ()
    build_cost: float = 0.0
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Record:
    """One run of a study.

    Attributes
    ----------
    method, problem : str
    budget : float
        NaN if the method's default was used.
    seed : int
    outcome : Outcome
    seconds : float
    error : str
        What the run raised, if it gave no outcome.
    """

    method: str
    problem: str
    budget: float
    seed: int
    outcome: Outcome
    seconds: float
    error: str = ""
