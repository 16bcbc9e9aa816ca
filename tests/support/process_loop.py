"""The example process loop and its identified model."""

from functools import cache, partial

import numpy as np
import process
import workflow
from process import Process, Rig

BASE = Process()
CHANGES = process.changes(BASE)


@cache
def identified(loop=BASE):
    return workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED).design


def drive(loop, rig, samples, forge=None):
    """Rows of y, u and e."""
    rows = []
    for t in range(samples):
        y = forge(t) if forge else rig.measure()
        u = loop.step(y, command=rig.control(np.nan_to_num(y, nan=50)), manual=rig.manual)
        rig.actuate(u)
        rows.append([*y, *u, *loop.watermark])
    return np.array(rows)
