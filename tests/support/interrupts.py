"""Interrupting a call at a chosen instruction, and recording what the loop published."""

import sys
from itertools import count

from support.paths import ROOT


def interrupted(call, at):
    """Raise before the `at`th instruction that loopmark runs. Returns whether there were that many."""
    seen = count()

    def trace(frame, event, _):
        if str(ROOT / "src") not in frame.f_code.co_filename:
            return None
        frame.f_trace_opcodes = True
        if event == "opcode" and next(seen) == at:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def heard(loop):
    samples = {}
    loop._listen(lambda t, y, u, manual: samples.setdefault(t, (y.tolist(), u.tolist(), manual)))
    return samples
