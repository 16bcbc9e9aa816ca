"""A heater's log with a row a minute, and the two ways of reading one: as a file, and as a stream."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from loopmark.monitoring.table_feed import TableFeed
from loopmark.runtime.source import LogOptions, Source
from support.plants import small

ROWS = 300
SIGNALS = ["temperature", "power", "e_power"]


@cache
def design():
    plant = {
        "dt": 60,
        "A": [[0.9]],
        "B": [[0.1]],
        "C": [[1]],
        "inputs": ["power"],
        "outputs": ["temperature"],
    }
    return small(plant, watermark={"covariance": 1})._compiled


def frame(rows=ROWS):
    y, u, e = np.random.default_rng(1).standard_normal((3, rows))
    columns = dict(zip(SIGNALS, (60 + y, 40 + u + e, e), strict=True))
    return pd.DataFrame({"time": 60 * np.arange(rows)} | columns).round(4)


def long(wide):
    """Tag by tag."""
    return wide.melt("time", var_name="tag")


def saved(log, **settings):
    text = log if isinstance(log, str) else log.to_csv(index=False, **settings)
    Path("log.csv").write_text(text, encoding="utf-8")
    return "log.csv"


def _joined(parts, notes):
    return SimpleNamespace(
        values=np.vstack([np.hstack([part.y, part.u, part.e]) for part in parts]),
        manual=np.concatenate([part.manual for part in parts]) if parts[0].manual is not None else None,
        time=lambda sample: next(part for part in parts[::-1] if part.first <= sample).times.text(sample),
        notes=" ".join(notes),
    )


def read(log, **options):
    source = Source.open(design(), log, LogOptions(**options))
    return _joined(list(source), source.notes())


def streamed(path, lines_at_once=37, **options):
    """As `watch -` reads it. What it counts as a fault is among the notes."""
    parts, notes, lines = [], [], Path(path).read_text(encoding="utf-8").splitlines()
    watched = SimpleNamespace(
        design=design(),
        monitor=SimpleNamespace(verified={}),
        check=parts.append,
        count=lambda what, *_, reason="": notes.append(f"{what}: {reason}"),
        emit=lambda _, message: notes.append(message),
    )
    feed = TableFeed(watched, LogOptions(**options))
    for first in range(0, len(lines), lines_at_once):
        feed.receive(lines[first : first + lines_at_once])
    feed.receive([], final=True)
    return _joined(parts, notes)


def assert_whole(found, lost=(), rows=ROWS):
    """It has the values of `frame`, but for the temperatures that were `lost`."""
    expected = frame(rows)[SIGNALS].to_numpy(copy=True)
    expected[list(lost), 0] = np.nan
    np.testing.assert_array_equal(found.values, expected)
