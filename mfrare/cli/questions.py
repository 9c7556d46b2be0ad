"""The commands for what follows a probability: curves, quantiles, fragilities, designs, and other inputs."""

import csv
from json import dumps
from pathlib import Path

import mfrare

from ..common.tables import as_text
from ..estimator.questions.design.family import Family
from ..problem.inputs.marginals import as_marginal
from .options import DEFAULT_CALLS, NO_FILES, Calls, Files, Json, ProblemName, ProblemOptions
from .support import (
    check_destinations,
    load_instance,
    load_objects,
    load_problem,
    load_problem_with,
    named_values,
    quietly,
    show,
)


def curve(
    problem: ProblemName,
    /,
    *thresholds: float,
    calls: Calls = DEFAULT_CALLS,
    method: str = "importance_sampling",
    samples: int | None = None,
    problem_option: ProblemOptions = None,
    json: Json = False,
) -> None:
    """Estimate the failure probability at each of several thresholds.

    With `--budget` or `--target-cv`, it uses the loop of estimate.

    Parameters
    ----------
    thresholds
        The thresholds.
    method
        Without that engine: importance_sampling, second_order, first_order, prefactor or monte_carlo.
    samples
        Without that engine: the number of samples.
    """
    if not thresholds:
        raise ValueError(f"give the thresholds after the problem, as in mfrare curve {problem} 1 1.5 2")
    with quietly(json):
        loaded = load_problem(problem, problem_option)
        found = mfrare.exceedance_curve(
            loaded, thresholds, method=method, samples=samples, **calls.arguments_for(loaded)
        )
    show(found, json)


def quantile(
    problem: ProblemName,
    probability: float,
    /,
    *,
    calls: Calls = DEFAULT_CALLS,
    method: str = "importance_sampling",
    samples: int | None = None,
    problem_option: ProblemOptions = None,
    json: Json = False,
) -> None:
    """Find the threshold that is reached with a given probability.

    With `--budget` or `--target-cv`, it uses the loop of estimate.

    Parameters
    ----------
    probability
        The probability of reaching the threshold.
    method
        Without that engine: importance_sampling, second_order or first_order.
    samples
        Without that engine: the number of samples.
    """
    with quietly(json):
        loaded = load_problem(problem, problem_option)
        found = mfrare.quantile(
            loaded, probability, method=method, samples=samples, **calls.arguments_for(loaded)
        )
    show(found, json)


def fragility(
    problem: ProblemName,
    name: str,
    /,
    *values: float,
    calls: Calls = DEFAULT_CALLS,
    hazard: str | None = None,
    problem_option: ProblemOptions = None,
    report: Path | None = None,
    json: Json = False,
) -> None:
    """Estimate the failure probability given each of several values of one input.

    Parameters
    ----------
    name
        The input.
    values
        Its values.
    hazard
        The name of a distribution of that input in the problem's file, or FILE.py:OBJECT, to integrate over.
    report
        Write a self-contained HTML page with the curve.
    """
    check_destinations(report, calls.store)
    with quietly(json):
        loaded, distribution = load_problem_with(problem, problem_option, hazard)
        if hazard:
            as_marginal("hazard", distribution)  # a mistake should show before any call is paid for
        found = mfrare.fragility(loaded, name, values, **calls.arguments_for(loaded))
        total = found.integrated(distribution) if hazard else None
    print(dumps(found.to_dict() | {"hazard": total and total._asdict()}) if json else found)
    if total and not json:
        print("\nOver the hazard, P = {:.3e} ({:.3e} to {:.3e}).".format(total.probability, *total.interval))
        print(*(f"UNRELIABLE: {warning}" for warning in total.warnings[len(found.warnings) :]), sep="\n")
    if report is not None:
        from ..display.report import page

        report.write_text(page(found, problem), encoding="utf-8")


def design(
    make_problem: str,
    /,
    *,
    objective: str,
    bounds: list[str],
    probability: float,
    calls: Calls = DEFAULT_CALLS,
    files: Files = NO_FILES,
    json: Json = False,
) -> None:
    """Find the design with the least objective whose failure probability meets a target.

    The budget is 300 by default. `--output` and `--report` hold the result of the final design.

    Parameters
    ----------
    make_problem
        FILE.py:FUNCTION, which takes the design variables as keywords and returns a Problem.
    objective
        The name of a function in the same file, which takes them too and returns the number to minimise.
    bounds
        NAME=LOWER,UPPER. Repeat it for each design variable.
    probability
        The largest failure probability that will do.
    """
    check_destinations(files.output, files.report, calls.store)
    with quietly(json):
        make, cost = load_objects(make_problem, "function", objective)
        ranges, arguments = named_values(bounds), calls.arguments()
        if calls.runs:
            arguments = calls.arguments_for(Family(make, ranges).central, [*ranges])
        found = mfrare.design(make, cost, ranges, probability, **arguments)
    show(found, json)
    variables = ", ".join(f"{name} = {value:.6g}" for name, value in found.variables.items())
    files.write(found.result, f"{make_problem} at {variables}")


def show_result(
    file: Path,
    /,
    *,
    inputs: str | None = None,
    failures: Path | None = None,
    samples: int = 100,
    seed: int | None = None,
    files: Files = NO_FILES,
    json: Json = False,
) -> None:
    """Show a saved result, for its own inputs or for others. It calls no model.

    Parameters
    ----------
    file
        What `mfrare run --output` saved.
    inputs
        FILE.py:OBJECT, for other Inputs or a function that returns them.
    failures
        Write samples of failure to this new CSV file.
    samples
        How many samples to write.
    seed
        Makes the samples repeatable.
    """
    check_destinations(failures, files.output, files.report)
    if any(own and own.resolve() == file.resolve() for own in (files.output, files.report)):
        raise ValueError(f"{file} holds the run's own result, and was left as it is; write to another file")
    if failures is not None and failures.exists():
        raise ValueError(f"{failures} exists already, and was left as it is")
    result = mfrare.Result.load(file)
    with quietly(json):
        if inputs is not None:
            result = result.with_inputs(load_instance(inputs, mfrare.Inputs, None))
    show(result, json)
    files.write(result, inputs or file.name)
    if failures is not None:
        rows = result.failure_samples(samples, seed).tolist()
        with failures.open("x", encoding="utf-8", newline="") as target:
            csv.writer(target).writerows([[*map(as_text, result.importance)], *rows])
