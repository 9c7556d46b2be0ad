"""The ``mfrare`` command."""

import ast
import inspect
import json as json_module
import os
import runpy
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter

import mfrare

from .checkup import check_problem
from .evaluation import catalogue
from .evaluation.stopping import Interrupted
from .evaluation.store import Store
from .problem.registry import PROBLEMS, load_entry, registered
from .store_contents import chosen, export, listing

METHODS = (
    "estimate",
    "mfce",
    "lais",
    "lsis",
    "form",
    "sorm",
    "cross_entropy",
    "ice",
    "icered",
    "subset_simulation",
    "rein",
    "monte_carlo",
)

app = App(
    name="mfrare",
    help="Estimate rare-event probabilities of expensive simulators.",
    version=mfrare.__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


@app.command(name="list")
def list_problems() -> None:
    """List the installed problems."""
    names = registered(PROBLEMS)
    for name in names:
        try:
            summary = (inspect.getdoc(load_entry(PROBLEMS, name)) or "").partition("\n")[0]
        except Exception as error:
            summary = f"(cannot be loaded: {error})"
        print(f"{name:{max(map(len, names))}}  {summary}")


@app.command
def run(
    problem: str,
    /,
    *,
    method: str = "estimate",
    seed: int | None = None,
    threshold: float | None = None,
    budget: float | None = None,
    batch: int | None = None,
    samples: int | None = None,
    target_cv: float | None = None,
    option: list[str] | None = None,
    problem_option: list[str] | None = None,
    jobs: int | None = None,
    store: Path | None = None,
    output: Path | None = None,
    report: Path | None = None,
    json: Annotated[bool, Parameter(show_default=False)] = False,
) -> None:
    """Estimate a problem's failure probability.

    Parameters
    ----------
    problem
        A name from `mfrare list`, or FILE.py:OBJECT for a Problem or a function that returns one.
    method
        One of estimate, mfce, lais, lsis, form, sorm, cross_entropy, ice, icered, subset_simulation, rein,
        monte_carlo.
    seed
        Makes the run repeatable.
    threshold
        Replaces the problem's threshold.
    budget
        Most that estimate may spend, in calls of the finest level.
    batch
        Makes estimate ask for calls in multiples of this; set it to the number of workers.
    samples
        Size of each step's batch.
    target_cv
        Sample until the coefficient of variation is this small.
    option
        NAME=VALUE, any other argument of the method. May be repeated.
    problem_option
        NAME=VALUE, an argument of the problem's factory. May be repeated.
    jobs
        Number of worker processes; -1 uses all cores.
    store
        A SQLite file that keeps finished calls, so that a rerun goes on where this one stopped.
    output
        Save the result to this JSON file.
    report
        Write a self-contained HTML page with the summary and plots.
    json
        Print the result as JSON.
    """
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    function = getattr(mfrare, method)
    flags = {
        "rng": seed,
        "n_jobs": jobs,
        "store": store,
        "budget": budget,
        "batch": batch,
        "samples": samples,
        "target_cv": target_cv,
    }
    arguments = {name: value for name, value in flags.items() if value is not None} | _pairs(option)
    accepted = list(inspect.signature(function).parameters)[1:]
    for name in arguments:
        if name not in accepted:
            raise ValueError(f"{method} has no option {name!r}; it takes {', '.join(accepted)}")

    _check_destinations(output, report, store)
    with warnings.catch_warnings(), _chatter_to_stderr() if json else nullcontext():
        loaded = _load(problem, _pairs(problem_option))
        warnings.simplefilter("ignore", mfrare.UnreliableEstimateWarning)  # the output says it
        result = function(loaded if threshold is None else loaded.with_threshold(threshold), **arguments)
    print(json_module.dumps(result.to_dict()) if json else result)
    if output is not None:
        result.save(output)
    if report is not None:
        from .report import page

        report.write_text(page(result, problem), encoding="utf-8")


@app.command
def check(
    problem: str,
    /,
    *,
    problem_option: list[str] | None = None,
    level: list[int] | None = None,
    store: Path | None = None,
) -> int:
    """Try each level at the median and at far points, before a long run.

    It shows the deck, the outputs and the timings, and names any input that has no effect. That takes one
    or two calls for each input, of the first 30, and three more. The status is 1 if the median breaks.

    Parameters
    ----------
    problem
        As for `mfrare run`.
    problem_option
        As for `mfrare run`.
    level
        Check only this level, counted from 0 for the cheapest. May be repeated.
    store
        A SQLite file that keeps these calls.
    """
    show = partial(print, flush=True)
    return 0 if check_problem(_load(problem, _pairs(problem_option)), level, store, show) else 1


@app.command(name="store")
def show_store(
    file: Path,
    /,
    *,
    model: int | None = None,
    csv: Path | None = None,
    adopt: int | None = None,
    forget_broken: Annotated[bool, Parameter(show_default=False)] = False,
) -> None:
    """List the models in a store, export their calls, or hand calls on to a changed model.

    Parameters
    ----------
    file
        The store.
    model
        A model's number in the list. It is needed unless only one model has calls.
    csv
        Write the model's calls to this new file.
    adopt
        The number of an earlier form of the model. Its calls will serve the model from now on.
    forget_broken
        Delete the model's broken calls, so that the next run tries them again.
    """
    if (adopt is not None) + (csv is not None) + forget_broken > 1:
        raise ValueError("give only one of --csv, --adopt and --forget-broken")
    if adopt is not None and model is None:
        raise ValueError("--adopt needs --model")
    with closing(Store(file, create=False)) as store:
        if adopt is not None:
            gained = catalogue.adopt(store, chosen(store, adopt), chosen(store, model))
            print(f"Model {model} has adopted {gained:,} call(s) of model {adopt}, which keeps them too.")
        elif forget_broken:
            forgotten = sum(map(store.forget_broken, chosen(store, model).numbers.values()))
            print(f"{forgotten:,} broken call(s) were deleted, and will be tried again.")
        elif csv is None:
            print(listing(store))
        else:
            wanted = chosen(store, model)
            if csv.exists():
                raise ValueError(f"{csv} exists already, and was left as it is")
            with csv.open("x", encoding="utf-8", newline="") as target:
                export(store, wanted, target)


@contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """Keep what a model prints, from Python, compiled code or workers, out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _check_destinations(*files: Path | None) -> None:
    """Find out now, and not after a week's run, that a file cannot be written."""
    given = [file.resolve() for file in files if file is not None]
    if len(set(given)) < len(given):
        raise ValueError("the files to be written must all be different")
    for file in given:
        if file.is_dir() or not os.access(file.parent, os.W_OK):
            raise ValueError(
                f"{file} cannot be written: it is a folder, or its folder is missing or read-only"
            )


def _pairs(texts: list[str] | None) -> dict[str, Any]:
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"an option must look like NAME=VALUE, not {text!r}")
        try:
            pairs[name] = ast.literal_eval(value)
        except (ValueError, SyntaxError):
            pairs[name] = value
    return pairs


def _load(target: str, options: dict[str, Any]) -> mfrare.Problem:
    file, colon, name = target.rpartition(":")
    if target.endswith(".py"):
        raise ValueError(f"name the Problem in the file too, as in {target}:problem")
    if not colon:
        return mfrare.load_problem(target, **options)
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when Python runs a script
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} raised {type(error).__name__}: {error}") from error
    if name not in defined:
        raise ValueError(f"{file} defines no {name!r}")
    found = defined[name]
    if callable(found) and not isinstance(found, mfrare.Model):
        found = found(**options)
    elif options:
        raise ValueError(f"{target} is not a function, so it takes no --problem-option")
    if not isinstance(found, mfrare.Problem):
        raise TypeError(f"{target} gives a {type(found).__name__}, not a Problem")
    return found


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except KeyboardInterrupt as stop:
        if not isinstance(stop, Interrupted):  # a run has said what it saved
            print("mfrare: Stopped.", file=sys.stderr)
        return 130
    except mfrare.RunsNeeded as request:
        print(f"mfrare: {request}", file=sys.stderr)
        return 3
    except Exception as error:
        print(f"mfrare: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
        return 2 if isinstance(error, CycloptsError) else 1
