"""Tables that share one C array."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Pool:
    """Arrays end to end; each is known by its offset."""

    def __init__(self) -> None:
        self.values: list[Any] = []

    def add(self, values: Iterable[Any]) -> int:
        offset = len(self.values)
        self.values += np.ravel(list(values)).tolist()
        return offset
