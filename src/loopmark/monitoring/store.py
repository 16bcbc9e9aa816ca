"""What the monitor remembers across restarts, in SQLite so that it is whole after any crash."""

import os
import secrets
import sqlite3
from dataclasses import dataclass
from pathlib import Path

from loopmark.errors import LoopmarkError

_APPLICATION, _FORMAT = 0x4C4D524B, 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE monitor (name TEXT NOT NULL);
CREATE TABLE runs (nonce BLOB PRIMARY KEY, loop TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE loops (
    loop TEXT PRIMARY KEY, nonce BLOB NOT NULL, first INTEGER NOT NULL, next INTEGER NOT NULL,
    detector BLOB NOT NULL
);
INSERT INTO monitor VALUES ('%s');
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {_FORMAT};
COMMIT;
"""


@dataclass(frozen=True)
class SavedRun:
    loop: str
    nonce: bytes
    first: int
    next: int
    detector: bytes


class Store:
    """With no path, it forgets everything when the process ends."""

    def __init__(self, path: Path | None) -> None:
        try:
            if path:  # the detector's state holds recent watermark, so only the owner may read it
                path.parent.mkdir(parents=True, exist_ok=True)
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            self._database = database = sqlite3.connect(path or ":memory:", timeout=1.0)
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                database.executescript(_SCHEMA % secrets.token_hex(7))
            marks = tuple(
                database.execute(f"PRAGMA {mark}").fetchone()[0]
                for mark in ("application_id", "user_version")
            )
            if marks != (_APPLICATION, _FORMAT):
                raise LoopmarkError(
                    f"{path} is not a state file that this loopmark reads. Upgrade loopmark, or name "
                    f"another --state."
                )
            database.executescript("BEGIN EXCLUSIVE; COMMIT;")
            self.name: str = database.execute("SELECT name FROM monitor").fetchone()[0]
        except (OSError, sqlite3.Error) as error:
            cure = (
                "Another watch is using it."
                if "locked" in str(error)
                else "It was left alone; a new one forgets all earlier runs."
            )
            raise LoopmarkError(
                f"Cannot use the state file {path}: {error}. {cure} --state names another."
            ) from error

    def has_seen(self, nonce: bytes) -> bool:
        return self._database.execute("SELECT 1 FROM runs WHERE nonce = ?", (nonce,)).fetchone() is not None

    def remember(self, nonce: bytes, loop: str) -> None:
        self._database.execute("INSERT OR IGNORE INTO runs VALUES (?, ?)", (nonce, loop))

    def save(self, run: SavedRun) -> None:
        self._database.execute(
            "REPLACE INTO loops VALUES (?, ?, ?, ?, ?)",
            (run.loop, run.nonce, run.first, run.next, run.detector),
        )

    def saved(self) -> list[SavedRun]:
        return [SavedRun(*row) for row in self._database.execute("SELECT * FROM loops")]

    def commit(self) -> None:
        self._database.commit()

    def close(self) -> None:
        self._database.commit()
        self._database.close()
