"""What the monitor remembers across restarts, in SQLite so that it is whole after any crash."""

import contextlib
import os
import secrets
import sqlite3
import warnings
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from loopmark.errors import LoopmarkError

_APPLICATION, _FORMAT = 0x4C4D524B, 2
# What takes a file from each version to the next, beginning with an empty one.
_STEPS = (
    f"""
    CREATE TABLE monitor (name TEXT NOT NULL);
    CREATE TABLE runs (nonce BLOB PRIMARY KEY, loop TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE loops (
        loop TEXT PRIMARY KEY, nonce BLOB NOT NULL, first INTEGER NOT NULL, next INTEGER NOT NULL,
        detector BLOB NOT NULL
    );
    INSERT INTO monitor VALUES (lower(hex(randomblob(7))));
    PRAGMA application_id = {_APPLICATION};
    """,
    """
    ALTER TABLE monitor ADD COLUMN home BLOB;
    CREATE TABLE subscriptions (pattern TEXT NOT NULL);
    CREATE TABLE journal (loop TEXT NOT NULL, message BLOB NOT NULL);
    CREATE INDEX journal_by_loop ON journal (loop);
    """,
)


@dataclass(frozen=True)
class SavedRun:
    loop: str
    nonce: bytes
    first: int
    next: int
    detector: bytes


class Store:
    """Changes wait in memory for `commit`. With no path, it forgets everything when the process ends.

    The journal has each loop's messages since its detector was last saved.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.fault: str | None = None  # why the last commit failed
        self._nonces: dict[bytes, str] = {}
        self._runs: dict[str, SavedRun] = {}
        self._journal: dict[str, list[bytes]] = {}
        self._patterns: Sequence[str] | None = None
        try:
            if path and not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            self._database = sqlite3.connect(path or ":memory:", timeout=1.0)
            self._upgrade()
            self.name = self._own_name()
        except (OSError, sqlite3.Error) as error:
            cure = (
                "Another watch is using it."
                if "locked" in str(error)
                else "It was left alone; a new one forgets all earlier runs."
            )
            raise LoopmarkError(
                f"Cannot use the state file {path}: {error}. {cure} --state names another."
            ) from error

    def _upgrade(self) -> None:
        database = self._database
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version = (
            database.execute(f"PRAGMA {mark}").fetchone()[0] for mark in ("application_id", "user_version")
        )
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            version = 0
        elif application != _APPLICATION or not 1 <= version <= _FORMAT:
            raise LoopmarkError(
                f"{self.path} is not a state file that this loopmark reads. Upgrade loopmark, or name "
                f"another --state."
            )
        for path in (self.path, Path(f"{self.path}-journal")) if self.path else ():
            _make_private(path)
        database.executescript(
            f"BEGIN EXCLUSIVE; {''.join(_STEPS[version:])} PRAGMA user_version = {_FORMAT}; COMMIT;"
        )

    def _own_name(self) -> str:
        """The broker knows the monitor by it, and a copy of the file must not take the original's session."""
        name, home = self._database.execute("SELECT name, home FROM monitor").fetchone()
        here = os.fsencode(self.path.resolve()) if self.path else None
        with self._database as database:
            if home and here and os.path.exists(home) and not os.path.samefile(home, here):
                name = secrets.token_hex(7)
                database.execute("DELETE FROM subscriptions")
            database.execute("UPDATE monitor SET name = ?, home = ?", (name, here))
        return str(name)

    def has_seen(self, nonce: bytes) -> bool:
        if nonce in self._nonces:
            return True
        try:
            return bool(self._database.execute("SELECT 1 FROM runs WHERE nonce = ?", (nonce,)).fetchone())
        except sqlite3.Error as error:
            self.fault = str(error)
            return False

    def remember(self, nonce: bytes, loop: str) -> None:
        self._nonces.setdefault(nonce, loop)

    def save(self, run: SavedRun, unchecked: Sequence[bytes] = ()) -> None:
        """`unchecked` are the messages that still wait for earlier ones."""
        self._runs[run.loop], self._journal[run.loop] = run, list(unchecked)

    def note_message(self, loop: str, message: bytes) -> None:
        self._journal.setdefault(loop, []).append(message)

    def subscribed(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns

    def saved(self) -> list[SavedRun]:
        return [SavedRun(*row) for row in self._database.execute("SELECT * FROM loops")]

    def journal(self, loop: str) -> list[bytes]:
        rows = self._database.execute("SELECT message FROM journal WHERE loop = ? ORDER BY rowid", (loop,))
        return [message for (message,) in rows]

    def subscriptions(self) -> list[str]:
        return [pattern for (pattern,) in self._database.execute("SELECT pattern FROM subscriptions")]

    def commit(self) -> None:
        """All or nothing. After a failure, the changes wait for the next."""
        try:
            with self._database as database:
                self._write(database)
        except sqlite3.Error as error:
            self.fault = str(error)
            with contextlib.suppress(sqlite3.Error):
                self._database.rollback()
        else:
            self.fault, self._nonces, self._runs, self._journal, self._patterns = None, {}, {}, {}, None

    def _write(self, database: sqlite3.Connection) -> None:
        messages = [(loop, message) for loop, own in self._journal.items() for message in own]
        if self._patterns is not None:
            database.execute("DELETE FROM subscriptions")
        for statement, rows in (
            ("INSERT OR IGNORE INTO runs VALUES (?, ?)", list(self._nonces.items())),
            ("REPLACE INTO loops VALUES (?, ?, ?, ?, ?)", list(map(astuple, self._runs.values()))),
            ("DELETE FROM journal WHERE loop = ?", [(loop,) for loop in self._runs]),
            ("INSERT INTO journal VALUES (?, ?)", messages),
            ("INSERT INTO subscriptions VALUES (?)", [(pattern,) for pattern in self._patterns or ()]),
        ):
            if rows:
                database.executemany(statement, rows)

    def close(self) -> None:
        self.commit()
        self._database.close()


def _make_private(path: Path) -> None:
    """The file holds recent watermark and telemetry, with which a reader could forge sensors."""
    if os.name == "posix" and path.exists() and path.stat().st_mode & 0o077:
        try:
            path.chmod(0o600)
        except OSError:
            warnings.warn(f"Other users can read the state file {path}. Run: chmod 600 {path}", stacklevel=1)
