"""What the commands share: loading the user's objects, and writing answers."""

import ast
import os
import runpy
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from json import dumps
from pathlib import Path
from typing import Any, TypeVar

import mfrare

Kind = TypeVar("Kind")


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


def check_destinations(*files: Path | None) -> None:
    """Find out now, and not after a week's run, that a file cannot be written."""
    given = [file.resolve() for file in files if file is not None]
    if len(set(given)) < len(given):
        raise ValueError("the files to be written must all be different")
    for file in given:
        if file.is_dir() or not os.access(file.parent, os.W_OK):
            raise ValueError(
                f"{file} cannot be written: it is a folder, or its folder is missing or read-only"
            )


def named_values(texts: list[str] | None) -> dict[str, Any]:
    """Read options of the form NAME=VALUE."""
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


def load_problem(target: str, options: list[str] | None) -> mfrare.Problem:
    """Return the problem of this name, or the one in FILE.py:OBJECT."""
    if ":" not in target and not target.endswith(".py"):
        return mfrare.load_problem(target, **named_values(options))
    return load_instance(target, mfrare.Problem, options)


def load_problem_with(
    target: str, options: list[str] | None, other: str | None
) -> tuple[mfrare.Problem, Any]:
    """Return a problem and any `other` object. One in the same file shares the problem's models."""
    if other is None:
        return load_problem(target, options), None
    file, _, name = other.rpartition(":")
    if ":" not in target or file not in ("", target.rpartition(":")[0]):
        return load_problem(target, options), load_objects(other, "object")[0]
    found, beside = load_objects(target, "Problem", name)
    return _made(found, target, mfrare.Problem, options), beside


def load_instance(target: str, kind: type[Kind], options: list[str] | None) -> Kind:
    """Return the object in FILE.py:OBJECT, or what it makes of the options if it is a function."""
    return _made(load_objects(target, kind.__name__)[0], target, kind, options)


def _made(found: Any, target: str, kind: type[Kind], options: list[str] | None) -> Kind:
    if callable(found) and not isinstance(found, mfrare.Model):
        found = found(**named_values(options))
    elif options:
        raise ValueError(f"{target} is not a function, so it takes no --problem-option")
    if not isinstance(found, kind):
        article = "an" if kind is mfrare.Inputs else "a"
        raise TypeError(f"{target} gives a {type(found).__name__}, not {article} {kind.__name__}")
    return found


def load_objects(target: str, what: str, *others: str) -> list[Any]:
    """Run FILE.py once, and return the OBJECT of FILE.py:OBJECT and any `others` that it defines."""
    file, colon, name = target.rpartition(":")
    if target.endswith(".py") or not colon:
        raise ValueError(f"name the {what} in the file too, as in {target}:{what.lower()}")
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when Python runs a script
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} raised {type(error).__name__}: {error}") from error
    if missing := [own for own in (name, *others) if own not in defined]:
        raise ValueError(f"{file} defines no {missing[0]!r}")
    return [defined[own] for own in (name, *others)]


@contextmanager
def quietly(json: bool) -> Iterator[None]:
    """Leave it to the output to say what is unreliable, and keep JSON clear of all else."""
    with warnings.catch_warnings(), _chatter_to_stderr() if json else nullcontext():
        warnings.simplefilter("ignore", mfrare.UnreliableEstimateWarning)
        yield


def show(answer: Any, json: bool) -> None:
    """Print an answer in words, or as JSON."""
    print(dumps(answer.to_dict()) if json else answer)
