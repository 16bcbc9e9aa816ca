"""The last corrections to a log's unproved spans, so that they agree with each other and with `verified`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from loopmark.arrays import joined
from loopmark.runtime.coverage import Reason, Span

UNMARKED: tuple[Reason, ...] = ("manual", "watermark off")
_PREDICTABLE: Reason = "predictable watermark"


def reconciled(
    spans: Sequence[Span], verified: Mapping[str, int | None], sound_from: float, first: int, last: int
) -> tuple[Span, ...]:
    """`verified` has each sensor's last proof, which is withdrawn if it began before `sound_from`.

    Such a sensor was never proved, so all its samples are listed. And samples that had no watermark are not
    blamed on the log's length.
    """
    found: list[Span] = []
    for sensor, proof in verified.items():
        own = [span for span in spans if span.sensor == sensor]
        unmarked = [span for span in own if span.reason in UNMARKED]
        guessable = [(span.start, span.end) for span in own if span.reason == _PREDICTABLE]
        if proof is not None and proof < sound_from:
            guessable += _outside(own, first, last)
        listed = [Span(sensor, start, end, _PREDICTABLE) for start, end in joined(guessable)]
        for span in own:
            if span.reason == "too short":
                listed += [
                    Span(sensor, *part, span.reason) for part in _outside(unmarked, span.start, span.end)
                ]
            elif span.reason != _PREDICTABLE:
                listed.append(span)
        found += sorted(listed, key=lambda span: (span.start, span.end))
    return tuple(found)


def _outside(spans: Iterable[Span], first: int, last: int) -> Iterator[tuple[int, int]]:
    """The parts of `first` to `last` that no span covers."""
    for start, end in joined([*((span.start, span.end) for span in spans), (last + 1, last + 1)]):
        if first < start and first <= last:
            yield first, min(start - 1, last)
        first = max(first, end + 1)
