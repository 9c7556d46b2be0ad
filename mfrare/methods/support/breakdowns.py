"""What a result says of the calls that broke."""

from collections.abc import Iterator, Sequence

from ...evaluation.reading import Reading
from ...evaluation.runner import Runner

# Breakdowns at random matter once they change the probability by more than this share.
_MATERIAL = 0.05


def breakdown_notes(runners: Sequence[Runner], share: float) -> Iterator[str]:
    """Yield how many calls of each model broke, and the `share` of the probability that rests on them."""
    if share:
        yield f"Broken calls make up {share:.0%} of the probability."
    for runner in runners:
        if recovered := runner.counts["recovered"]:
            yield f"{recovered} call(s) of {runner.name} broke, but worked when they were tried again."
        if broken := runner.counts["failed"]:
            policy = runner.model.on_error
            fate = "were only probes, or too remote to matter" if policy == "raise" else f"count as {policy}"
            yield f"{broken} call(s) of {runner.name} broke, and they {fate}. The first {runner.first_error}"


def breakdown_doubts(finest: Sequence[Reading], share: float | None) -> Iterator[str]:
    """Yield a warning for each finest model whose breakdowns are no believable outcome of the design.

    A method that judges scattered breakdowns by itself gives no `share` of the probability.
    """
    for reading in finest:
        name, policy, seen = reading.runner.name, reading.runner.model.on_error, reading.breakdowns
        if policy == "raise":
            continue
        if seen.at_the_median:
            yield (
                f"{name} broke at the median input, or nearly everywhere, so the result rests on broken "
                f"calls that count as {policy}. That points to a mistake in the model; try `mfrare check`."
            )
        elif seen.since_some_moment:
            yield (
                f"The last {seen.streak:,} calls of {name} all broke, and count as {policy}. If a server or "
                "a licence was lost, mend it, and clear any store with `mfrare store FILE --forget-broken`."
            )
        elif share is not None and _effect(reading, share) > _MATERIAL and seen.scattered:
            yield (
                f"Calls of {name} broke at scattered points among those that worked, so they are no outcome "
                f"of the design, but they count as {policy}. Mend the model."
            )


def _effect(reading: Reading, share: float) -> float:
    """Return by what share breakdowns at random would have changed the probability."""
    if reading.runner.model.on_error == "failure":
        return share
    return reading.breakdowns.count / max(reading.breakdowns.calls, 1)
