"""The example process loop and its identified model."""

from functools import cache, partial

import process
import workflow
from process import Process, Rig

BASE = Process()
CHANGES = process.changes(BASE)


@cache
def identified(loop=BASE):
    return workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED).design
