"""Why samples were not proved, in words."""

from loopmark.runtime.scan import Detection
from loopmark.runtime.unproved import UNMARKED

REASONS = {
    "too short": "the log is too short for a proof",
    "missing": "readings were missing",
    "saturated": "the actuator was saturated",
    "manual": "the loop was in manual",
    "watermark off": "the watermark was off",
    "no proof": "the readings did not show the watermark",
    "unreachable": "the watermark does not reach it",
    "predictable watermark": "the watermark was predictable",
}


def spans_in_words(result: Detection, sensor: str) -> list[tuple[int, int, str]]:
    own = [each for each in result.unproved if each.sensor == sensor]
    paused = any(each.reason in UNMARKED for each in own)
    reasons = REASONS | ({"too short": "too few samples had a watermark for a proof"} if paused else {})
    return [(each.start, each.end, reasons[each.reason]) for each in own]
