"""The ``mfrare`` command."""

import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

import mfrare

from ..evaluation.stopping import Interrupted
from . import questions, runs

app = App(
    name="mfrare",
    help="Estimate rare-event probabilities of expensive simulators.",
    version=mfrare.__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
app.command(runs.list_problems, name="list")
app.command(runs.run)
app.command(runs.check)
app.command(runs.show_store, name="store")
app.command(questions.curve)
app.command(questions.quantile)
app.command(questions.fragility)
app.command(questions.design)
app.command(questions.show_result, name="result")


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
