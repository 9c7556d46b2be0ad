"""A helper process that ends a dead Python process's solvers and removes their folders.

A worker that is killed cannot tidy up after itself. So each process that starts solvers tells a guardian
of them through a pipe, and the guardian acts when the pipe closes. This file is also the guardian's script.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

# The variable that marks a solver and all its descendants with their folder.
MARK = "MFRARE_FOLDER"
# A solver has so long to end by itself, and is looked at so often. One that was just being started also
# bears the mark only after such a moment.
_GRACE_SECONDS, _LOOK_SECONDS = 3.0, 0.05
_lock = threading.Lock()


def watch(folder: Path, group: int = 0) -> None:
    """Have a folder removed, and a process `group` killed, if this process dies."""
    _tell([str(folder), group])


def release(folder: Path) -> None:
    """Take that back."""
    _tell([str(folder), None])


def end(folder: str, group: int, reap: Callable[[], object] | None = None) -> None:
    """End a solver's process group and, on Linux, its descendants that have left the group.

    They get SIGTERM first, on which a launcher such as srun or mpirun ends its job on other machines. The
    solver's parent must `reap` it, or it would seem to live on.
    """
    if not hasattr(os, "killpg") or not _send(signal.SIGTERM, folder, group):
        return
    deadline = time.monotonic() + _GRACE_SECONDS
    try:
        while time.monotonic() < deadline:
            time.sleep(_LOOK_SECONDS)
            if reap:
                reap()
            if not _send(0, folder, 0 if Path("/proc/self").exists() else group):
                break
    finally:
        _send(signal.SIGKILL, folder, group)


def _send(number: int, folder: str, group: int) -> bool:
    """Send a signal to each process once, and return whether there was any."""
    reached, mark = False, os.fsencode(f"{MARK}={folder}")
    with suppress(OSError):
        if group:
            os.killpg(group, number)
            reached = True
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            process = int(environment.parent.name)
            if mark in environment.read_bytes().split(b"\0") and os.getpgid(process) != group:
                os.kill(process, number)
                reached = True
    return reached


def _tell(message: list) -> None:
    if hasattr(os, "fork"):
        # A solver must run even if its guardian cannot.
        with _lock, suppress(OSError):
            _pipe(os.getpid()).write(json.dumps(message).encode() + b"\n")


@cache
def _pipe(owner: int) -> IO[bytes]:
    """Start the guardian of the process `owner`."""
    reading, writing = os.pipe()
    quiet = subprocess.DEVNULL
    try:
        command = [sys.executable, "-I", "-S", __file__]
        subprocess.run(command, stdin=reading, stdout=quiet, stderr=quiet, cwd="/", start_new_session=True)
    finally:
        os.close(reading)
    return os.fdopen(writing, "wb", buffering=0)


def _guard() -> None:
    if os.fork():  # joblib kills a worker with all its descendants, so the guardian must not be one
        return
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    watched: dict[str, int] = {}
    for folder, group in map(json.loads, sys.stdin):
        if group is None:
            watched.pop(folder, None)
        else:
            watched[folder] = group
    for folder, group in watched.items():
        end(folder, group)
        time.sleep(_LOOK_SECONDS)
        end(folder, 0)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _guard()
