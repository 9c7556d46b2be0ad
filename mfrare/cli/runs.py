"""The commands that list, check and run problems, and that look after a store."""

import inspect
from contextlib import closing
from functools import partial
from pathlib import Path

import mfrare

from ..evaluation import catalogue
from ..evaluation.store import Store
from ..problem.registry import PROBLEMS, load_entry, registered
from .checkup import check_problem
from .options import DEFAULT_CALLS, NO_FILES, Calls, Files, Flag, Json, ProblemName, ProblemOptions
from .store_contents import chosen, export, listing
from .support import check_destinations, load_problem, load_problem_with, named_values, quietly, show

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


def list_problems() -> None:
    """List the installed problems."""
    names = registered(PROBLEMS)
    for name in names:
        try:
            summary = (inspect.getdoc(load_entry(PROBLEMS, name)) or "").partition("\n")[0]
        except Exception as error:
            summary = f"(cannot be loaded: {error})"
        print(f"{name:{max(map(len, names))}}  {summary}")


def run(
    problem: ProblemName,
    /,
    *,
    method: str = "estimate",
    calls: Calls = DEFAULT_CALLS,
    threshold: float | None = None,
    given: str | None = None,
    samples: int | None = None,
    option: list[str] | None = None,
    problem_option: ProblemOptions = None,
    files: Files = NO_FILES,
    json: Json = False,
) -> None:
    """Estimate a problem's failure probability.

    `--budget`, `--batch`, `--runs` and `--given` are for the method estimate.

    Parameters
    ----------
    method
        One of estimate, mfce, lais, lsis, form, sorm, cross_entropy, ice, icered, subset_simulation, rein,
        monte_carlo.
    threshold
        Replaces the problem's threshold.
    given
        The name of a list of Survived and Measured in the problem's file, or FILE.py:OBJECT.
    samples
        Size of each step's batch.
    option
        NAME=VALUE, any other argument of the method. May be repeated.
    """
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    function = getattr(mfrare, method)
    arguments = calls.arguments() | ({} if samples is None else {"samples": samples}) | named_values(option)
    accepted = list(inspect.signature(function).parameters)[1:]
    for name in [*arguments, *(["given"] if given else [])]:
        if name not in accepted:
            raise ValueError(f"{method} has no option {name!r}; it takes {', '.join(accepted)}")

    check_destinations(files.output, files.report, calls.store)
    with quietly(json):
        loaded, evidence = load_problem_with(problem, problem_option, given)
        arguments |= calls.arguments_for(loaded) if calls.runs else {}
        arguments |= {"given": evidence} if given else {}
        result = function(loaded if threshold is None else loaded.with_threshold(threshold), **arguments)
    show(result, json)
    files.write(result, problem)


def check(
    problem: ProblemName,
    /,
    *,
    problem_option: ProblemOptions = None,
    level: list[int] | None = None,
    store: Path | None = None,
) -> int:
    """Try each level at the median and at far points, before a long run.

    It shows the deck, the outputs and the timings, and names any input that has no effect. That takes one
    or two calls for each input, of the first 30, and three more. The status is 1 if the median breaks.

    Parameters
    ----------
    level
        Check only this level, counted from 0 for the cheapest. May be repeated.
    store
        A SQLite file that keeps these calls.
    """
    say = partial(print, flush=True)
    return 0 if check_problem(load_problem(problem, problem_option), level, store, say) else 1


def show_store(
    file: Path,
    /,
    *,
    model: int | None = None,
    csv: Path | None = None,
    adopt: int | None = None,
    forget_broken: Flag = False,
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
    if [adopt is not None, csv is not None, forget_broken].count(True) > 1:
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
