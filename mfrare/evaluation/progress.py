"""A progress bar that appears only on long runs at a terminal."""

import sys
import threading
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """Shows the batch in hand on standard error: always, never, or (None) when someone is waiting."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, not {wanted!r}")
        self._wanted = wanted
        self._bar: Any = None
        self._timer: threading.Timer | None = None

    def open(self) -> None:
        """Start the bar, or the wait for it."""
        at_terminal = sys.stderr is not None and sys.stderr.isatty()
        if not (at_terminal if self._wanted is None else self._wanted):
            return
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=not self._wanted,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("starting")
        if self._wanted:
            self._bar.start()
        else:
            self._timer = threading.Timer(_QUIET_SECONDS, self._bar.start)
            self._timer.daemon = True
            self._timer.start()

    def begin(self, description: str, total: int) -> None:
        """Move on to a new batch."""
        if self._bar is not None:
            # Task.reset redraws at once, which would slow a run of many small batches.
            self._bar.update(self._task, description=description, total=total, completed=0)

    def advance(self, calls: int) -> None:
        """Count finished calls."""
        if self._bar is not None:
            self._bar.advance(self._task, calls)

    def close(self) -> None:
        """Remove the bar."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._bar is not None and self._bar.live.is_started:
            self._bar.stop()
