"""The one rule for broken calls: trouble with the machinery is never an outcome of the design.

The rule reads what a broken call said, so that it also holds for the calls in a store.
"""

import re
import traceback

NO_LONGER_WORKS = "at an input that had worked before"
_MACHINERY = re.compile(
    "|".join(
        [
            NO_LONGER_WORKS,
            # A program or a library is missing. Shells and launchers report that as status 126 or 127.
            r"status 12[67]\b|command not found|could not be started|error while loading shared libraries",
            r"(ModuleNotFound|Import)Error\b|can't open file|execvp error|execve\(\)",
            r"unable to (find|launch) the specified",
            # The program was ended from outside, by SIGHUP, SIGINT, SIGKILL or SIGTERM.
            r"got signal (1|2|9|15)\b|status (129|130|137|143)\b|Signals\.SIG(HUP|INT|KILL|TERM)",
            # The machine has run out of something.
            r"No space left on device|Disk quota exceeded|Read-only file system|Too many open files",
            r"Stale (NFS )?file handle|Input/output error",
            # Memory is among those. srun reports it as status 253.
            r"(Cannot|unable to|failed to|could not) allocate (\w+ )?memory|error allocating memory",
            r"bad_alloc|MemoryError|out[ _]of[ _]memory|oom[-_]kill|insufficient (virtual )?memory",
            r"status 253\b",
            # A licence is refused.
            r"licen[cs]e(?![^\n]*\b(OK|granted|checked out)\b)[^\n]{0,60}"
            r"(not available|unavailable|expired|denied|fail|is down|not responding|already reached)",
            r"\b(no (\w+ )?|(cannot|could not|unable to|failed to) [^\n]{0,40})licen[cs]e",
            r"raised \w*Licen[cs]e\w*:|(FlexNet Licensing|FLEXlm) error",
            # A scheduler refuses the job, or takes its node away.
            r"Unable to (allocate resources|contact slurm)|job submission failed|CANCELLED AT|qsub: cannot",
            r"Unable to create step|Job step aborted|DUE TO (NODE FAILURE|PREEMPTION)",
            # A server is lost, or does not understand the request.
            r"\b(Connection\w*Error|ConnectTimeout|URLError)\b",
            r"\bssh: |Connection (refused|reset|timed out|closed by)|Could not resolve host",
            r"No route to host|Network is unreachable|Name or service not known",
            r"Bad Gateway|Service (Temporarily )?Unavailable|Gateway Time-?out|the server answered '50[234]",
            r"error of type (InvalidInput|InvalidOutput|ModelNotFound|UnsupportedFeature)",
        ]
    ),
    re.IGNORECASE,
)
_TIME_LIMIT = re.compile(r"ran past its time limit of (\S+) s")
# A time limit of unknown length, as that of the `timeout` launcher is; and an infinity that was not read.
_MAY_NOT_RECUR = re.compile(
    r"^raised \w*Timeout\w*:|status 124\b|is '[+-]?inf(inity)?', not one", re.IGNORECASE
)


def described(error: BaseException) -> str:
    """Return what a call that raised is recorded as having said."""
    frames = [frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)]
    # A missing program raises the same error as the missing output of a solver that diverged.
    unstarted = isinstance(error, OSError) and frames[-1:] == ["_execute_child"]
    return f"raised {type(error).__name__}: {error}" + (" (it could not be started)" if unstarted else "")


def is_machinery(message: str) -> bool:
    """Return whether a call broke for a reason that has nothing to do with its input."""
    return _MACHINERY.search(message) is not None


def ran_out_of_time(message: str) -> bool:
    """Return whether a program was ended by its model's `timeout`."""
    return _TIME_LIMIT.search(message) is not None


def would_recur(message: str, time_limit: float | None) -> bool:
    """Return whether a call that broke would break again, under the model's present time limit."""
    if earlier := _TIME_LIMIT.search(message):
        return time_limit is not None and float(f"{time_limit:g}") <= float(earlier[1])
    return not (is_machinery(message) or _MAY_NOT_RECUR.search(message))
