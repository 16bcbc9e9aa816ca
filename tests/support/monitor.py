"""Telemetry, and a monitor that receives it in this process."""

import json
import operator

import loopmark
from loopmark import Attack, Key
from loopmark.monitoring.store import Store
from loopmark.monitoring.watcher import Route, Watcher
from support.keys import KEY, NONCE


def run(design, nonce=NONCE, samples=1200, attack=True):
    """A log, and its telemetry written straight from the documented format."""
    log = loopmark.simulate(
        design, samples, key=KEY, nonce=nonce, attack=Attack("twin", start=600, end=900) if attack else None
    )
    return log, telemetry(log, nonce)


def telemetry(log, nonce):
    rows = enumerate(zip(log.y.tolist(), log.u.tolist(), strict=True))
    return [
        json.dumps({"version": 1, "nonce": nonce.hex(), "sample": t, "y": y, "u": u}) for t, (y, u) in rows
    ]


def watch(design, messages, state=None, key=KEY):
    events, store = [], Store(state)
    watcher = Watcher([Route("car", design._compiled, Key(key))], store, events.append, None, operator.eq)
    watcher.restore()
    for message in messages:
        watcher.receive("car", message)
    totals = watcher.finish()
    store.close()
    return events, totals


def expected(design, log):
    return loopmark.detect(design, log).as_dict()["alarms"]
