"""How far long work has come. The library tells it here, and the command line listens."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

# Each hears what is being done, and the share of it that is done, if that is known. Any thread may call.
listeners: list[Callable[[str, float | None], None]] = []


def tell(work: str, share: float | None = None) -> None:
    for listener in listeners:
        listener(work, share)


def through(work: str, items: Sequence[Item]) -> Iterator[Item]:
    for index, item in enumerate(items):
        tell(work, index / len(items))
        yield item
