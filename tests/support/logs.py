"""A run as columns, rows or text, and reading it back."""

from datetime import datetime

import numpy as np

from loopmark.runtime.source import LogOptions, Source

START = datetime(2026, 3, 1, 23, 59, 30)


def read(design, log, **options):
    source = Source.open(design._compiled, log, LogOptions(**options))
    return np.vstack([np.hstack([part.y, part.u, part.e]) for part in source]), " ".join(source.notes())


def values(log):
    return np.hstack([log.y, log.u, log.e])


def rows_of(log):
    columns = log.columns()
    return [list(columns), *([repr(float(x)) for x in row] for row in zip(*columns.values(), strict=True))]


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def as_log(design, y, u, e):
    names = [*design.outputs, *design.inputs, *(f"e_{name}" for name in design.inputs)]
    return dict(zip(names, np.hstack([y, u, e]).T, strict=True))
