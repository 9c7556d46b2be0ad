"""Finished calls in a SQLite file."""

import hashlib
import json
import secrets
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.types import Array, FilePath
from ..errors import StoreError
from .mounts import is_on_a_network

APPLICATION_ID, VERSION = 0x6D667261, 1
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE functions (id INTEGER PRIMARY KEY, name TEXT NOT NULL, kind TEXT NOT NULL)",
    "CREATE TABLE identities (identity TEXT PRIMARY KEY, function INTEGER NOT NULL)",
    "CREATE TABLE calls (function INTEGER NOT NULL, key BLOB NOT NULL, x BLOB NOT NULL, y BLOB NOT NULL, "
    "error TEXT, checksum INTEGER NOT NULL, UNIQUE (function, key))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_WAIT_SECONDS = 60
# The greatest that SQLite has.
_LAST_ROW = 2**63 - 1
# A call that took this long is forced to the disk, so that it survives a power cut as well as a kill.
_PRECIOUS_SECONDS = 0.5
# The first with ON CONFLICT DO UPDATE.
_OLDEST_SQLITE = (3, 24)
_WITHOUT_LOCKS = (
    " It lies on a network file system, which may lack file locks. If so, keep it on a disk of the machine "
    "that runs Python; the workers never touch it."
)


class Function(NamedTuple):
    """A function's `number`, its model's `name`, its `kind`, and its `width` of input; 0 without calls."""

    number: int
    name: str
    kind: str
    width: int


class Store:
    """An open store. Each function of each model has a number, under which its calls are kept."""

    def __init__(self, path: FilePath, create: bool = True) -> None:
        self.path = Path(path)
        if not create and not self.path.is_file():
            raise StoreError(f"there is no store at {self.path}")
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise StoreError(
                f"a store needs SQLite 3.24 or later, but this Python has {sqlite3.sqlite_version}"
            )
        self._cleanup, self._remote = ExitStack(), is_on_a_network(self.path)
        try:
            with self._translated():
                self._open(create)
        except BaseException:
            self.close()
            raise

    def seed(self) -> int:
        """Return the seed of runs that name none, so that they too can be resumed."""
        with self._translated():
            return int(self._db.execute("SELECT value FROM settings WHERE name = 'seed'").fetchone()[0])

    def find(self, identity: str) -> int | None:
        """Return the number of the function with this identity."""
        with self._translated():
            row = self._db.execute(
                "SELECT function FROM identities WHERE identity = ?", (identity,)
            ).fetchone()
        return row and row[0]

    def identity(self, function: int) -> str:
        """Return the first identity under which this function was known."""
        query = "SELECT identity FROM identities WHERE function = ? ORDER BY rowid"
        with self._translated():
            return self._db.execute(query, (function,)).fetchone()[0]

    def named(self, name: str) -> list[int]:
        """Return the numbers of the models of this name that have values saved."""
        query = (
            "SELECT id FROM functions WHERE name = ? AND kind = 'value' "
            "AND EXISTS (SELECT 1 FROM calls WHERE function = id)"
        )
        with self._translated():
            return [number for (number,) in self._db.execute(query, (name,))]

    def register(self, identity: str, name: str, kind: str, number: int | None = None) -> int:
        """Return the number of this identity; if it is new, give it `number` or a new one."""
        if (known := self.find(identity)) is not None:
            return known
        with self._translated(), self._transaction():
            if (known := self.find(identity)) is not None:  # another process came first
                return known
            if number is None:
                number = self._db.execute(
                    "INSERT INTO functions (name, kind) VALUES (?, ?)", (name, kind)
                ).lastrowid
            self._db.execute("INSERT INTO identities VALUES (?, ?)", (identity, number))
        assert number is not None
        return number

    def look_up(self, function: int, x: Array) -> tuple[Array, str | None] | None:
        """Return the values and any error of the call at exactly this point."""
        query = "SELECT x, y, error, checksum FROM calls WHERE function = ? AND key = ?"
        with self._translated():
            row = self._db.execute(query, (function, _key(_pack(x)))).fetchone()
        return row and (self._unpack(row[0], row[1], row[3], _pack(x))[1], row[2])

    def save(self, function: int, x: Array, values: Array, errors: dict[int, str], seconds: float) -> None:
        """Keep calls. A value is never replaced; only an error is, by a later try."""
        pairs = [(_pack(point), _pack(y)) for point, y in zip(x, values, strict=False)]
        rows = [(function, _key(a), a, b, errors.get(i), zlib.crc32(a + b)) for i, (a, b) in enumerate(pairs)]
        with self._translated():
            forced = self._remote or seconds > _PRECIOUS_SECONDS
            self._db.execute(f"PRAGMA synchronous = {'FULL' if forced else 'NORMAL'}")
            with self._transaction():
                self._db.executemany(
                    "INSERT INTO calls VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (function, key) DO UPDATE SET "
                    "y = excluded.y, error = excluded.error, checksum = excluded.checksum "
                    "WHERE calls.error IS NOT NULL",
                    rows,
                )

    def calls(self, function: int, last: int = _LAST_ROW) -> Iterator[tuple[Array, Array, str | None]]:
        """Yield the point, the values and any error of every call up to the `last` row, oldest first."""
        query = "SELECT x, y, error, checksum FROM calls WHERE function = ? AND rowid <= ? ORDER BY rowid"
        with self._translated():
            for x, y, error, checksum in self._db.execute(query, (function, last)):
                yield *self._unpack(x, y, checksum, x), error

    def last_row_before(self, question: str | None) -> int:
        """Return the last row of calls when a question was first asked. None stands for all rows."""
        if question is None:
            return _LAST_ROW
        name, query = (f"question {question}",), "SELECT value FROM settings WHERE name = ?"
        with self._translated():
            if not self._db.execute(query, name).fetchone():
                self._db.execute(
                    "INSERT OR IGNORE INTO settings SELECT ?, coalesce(max(rowid), 0) FROM calls", name
                )
            return int(self._db.execute(query, name).fetchone()[0])

    def count(self, function: int) -> int:
        """Return how many calls a function has."""
        query = "SELECT count(*) FROM calls WHERE function = ?"
        with self._translated():
            return self._db.execute(query, (function,)).fetchone()[0]

    def errors(self, function: int) -> list[str]:
        """Return what each of a function's broken calls said."""
        query = "SELECT error FROM calls WHERE function = ? AND error IS NOT NULL"
        with self._translated():
            return [error for (error,) in self._db.execute(query, (function,))]

    def functions(self) -> list[Function]:
        """Return all functions, oldest first."""
        query = (
            "SELECT id, name, kind, coalesce((SELECT length(x) / 8 FROM calls WHERE function = id), 0) "
            "FROM functions ORDER BY id"
        )
        with self._translated():
            return [Function(*row) for row in self._db.execute(query)]

    def name_inputs(self, function: int, names: Sequence[str]) -> None:
        """Keep the names of a function's inputs, which an export shows, and whose order is checked."""
        if self.input_names(function) != [*names]:
            with self._translated():
                row = (f"inputs {function}", json.dumps([*names]))
                self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", row)

    def input_names(self, function: int) -> list[str]:
        """Return those names, or none."""
        with self._translated():
            row = self._db.execute("SELECT value FROM settings WHERE name = ?", (f"inputs {function}",))
            return json.loads((row.fetchone() or ["[]"])[0])

    def copy_calls(self, source: int, target: int) -> int:
        """Give one function those calls of another that it lacks, and return how many they were."""
        query = (
            "INSERT OR IGNORE INTO calls SELECT ?, key, x, y, error, checksum FROM calls "
            "WHERE function = ? ORDER BY rowid"
        )
        with self._translated(), self._transaction():
            gained = self._db.execute(query, (target, source)).rowcount
            row = (f"adopted {target}", self.adopted(target) + gained)
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", row)
        return gained

    def adopted(self, function: int) -> int:
        """Return how many calls a function has gained in that way."""
        with self._translated():
            row = self._db.execute("SELECT value FROM settings WHERE name = ?", (f"adopted {function}",))
            return int((row.fetchone() or [0])[0])

    def forget_broken(self, function: int) -> int:
        """Delete a function's broken calls, and return how many they were."""
        query = "DELETE FROM calls WHERE function = ? AND error IS NOT NULL"
        with self._translated(), self._transaction():
            return self._db.execute(query, (function,)).rowcount

    def close(self) -> None:
        """Close the file, which folds its write-ahead log back in."""
        self._cleanup.close()

    def _open(self, create: bool) -> None:
        self._connect(self.path)
        try:
            self._prepare(create)
        except sqlite3.OperationalError:
            if create:
                raise
            # Even to read, SQLite makes files beside the store. In a read-only folder it gets a copy.
            self.close()
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mfrare-"))
            for file in (self.path, Path(f"{self.path}-wal")):
                if file.exists():
                    shutil.copyfile(file, Path(folder, file.name))
            self._connect(Path(folder, self.path.name))
            self._prepare(create)
            self._db.execute("PRAGMA query_only = ON")

    def _connect(self, path: Path) -> None:
        database = sqlite3.connect(path.absolute(), timeout=_WAIT_SECONDS, isolation_level=None)
        self._db = self._cleanup.enter_context(closing(database))

    def _prepare(self, create: bool) -> None:
        """Check what the file is before writing anything to it."""
        if create and self._header() == (0, 0, 0):
            with self._transaction():
                if self._header() == (0, 0, 0):
                    for statement in _SCHEMA:
                        self._db.execute(statement)
                    self._db.execute("INSERT INTO settings VALUES ('seed', ?)", (str(secrets.randbits(63)),))
        application, version, _ = self._header()
        if application != APPLICATION_ID:
            raise StoreError(f"{self.path} is not an mfrare store; it was left as it is")
        if version > VERSION:
            raise StoreError(
                f"{self.path} has format version {version}, but this mfrare reads up to {VERSION}; "
                "upgrade mfrare"
            )
        deadline = time.monotonic() + _WAIT_SECONDS
        while create:
            try:
                # A write-ahead log needs shared memory, which a network file system does not give.
                self._db.execute(f"PRAGMA journal_mode = {'DELETE' if self._remote else 'WAL'}")
                return
            except sqlite3.OperationalError as error:  # this one statement does not wait for a lock
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _header(self) -> tuple[int, int, int]:
        query = (
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        return self._db.execute(query).fetchone()

    def _unpack(self, x: bytes, y: bytes, checksum: int, wanted: bytes) -> tuple[Array, Array]:
        if (
            x != wanted
            or not isinstance(x, bytes)
            or not isinstance(y, bytes)
            or zlib.crc32(x + y) != checksum
        ):
            raise StoreError(f"the store {self.path} is damaged: a saved call fails its checksum")
        return np.frombuffer(x, "<f8"), np.frombuffer(y, "<f8")

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StoreError(
                f"the store {self.path} cannot be used ({error}). Check that its folder exists, is writable "
                "and has free space, then run again: the calls saved so far are kept."
                + (_WITHOUT_LOCKS if self._remote else "")
            ) from error
        except sqlite3.DatabaseError as error:
            raise StoreError(f"{self.path} is damaged or not a store ({error}); it was left alone") from error


def _pack(numbers: Array) -> bytes:
    return np.asarray(numbers, dtype="<f8").tobytes()


def _key(packed: bytes) -> bytes:
    return hashlib.blake2b(packed, digest_size=16).digest()
