"""Watching standard input: a log, or telemetry with one message a line."""

import os
import queue
import sys
import threading

from loopmark.errors import LoopmarkError
from loopmark.logs.lines import LineDecoder
from loopmark.monitoring.table_feed import TableFeed
from loopmark.monitoring.watcher import Watcher
from loopmark.runtime.source import LogOptions
from loopmark.watermark.keys import as_nonce

NAME = "-"
_TABLE = "- (a log)"  # its name in the state file


def _read(pieces: "queue.Queue[bytes]") -> None:
    try:
        while data := os.read(sys.stdin.fileno(), 2**16):
            pieces.put(data)  # a full queue holds the writer back, so nothing is lost
    finally:
        pieces.put(b"")


def watch_stdin(watcher: Watcher, options: LogOptions, stop: threading.Event) -> None:
    pieces: queue.Queue[bytes] = queue.Queue(maxsize=64)
    threading.Thread(target=_read, args=(pieces,), daemon=True).start()
    decoder, feed, is_telemetry, ended = LineDecoder(), None, False, False
    while not ended and not stop.is_set():
        watcher.tick()
        try:
            data = pieces.get(timeout=0.05)
        except queue.Empty:
            continue
        ended = not data
        lines = decoder.feed(data, final=ended).split("\n")[:-1] + [decoder.unfinished()] * ended
        if feed is None and not is_telemetry:
            if not any(line.strip() for line in lines):
                continue
            # A pipe may be joined in the middle of a message, so the first line alone does not decide.
            is_telemetry = any(line.lstrip().startswith("{") for line in lines[:10]) or bool(
                options.key and not options.nonce
            )
            if is_telemetry:
                watcher.restore()
            else:
                feed = _start_table(watcher, options)
                watcher.tick()
        if feed:
            feed.receive(lines, final=ended)
        for line in filter(str.strip, lines) if is_telemetry else ():
            watcher.receive(NAME, line)
    if feed and not ended:
        feed.stop()
    if ended:
        _refuse_unchecked(watcher)


def _start_table(watcher: Watcher, options: LogOptions) -> TableFeed:
    watched = watcher.add(NAME, watcher.routes[0])
    if options.nonce:
        nonce = as_nonce(options.nonce)
        if watcher.store.has_seen(nonce) and not options.first_sample:
            watched.raise_alarm(
                0, "spoofed", watched.design.outputs, reason="This nonce was used by an earlier run."
            )
        watcher.store.remember(nonce, NAME)
        watcher.store.commit()
    watcher.resume(watched, watcher.routes[0], _TABLE, options.first_sample)
    return TableFeed(watched, options)


def _refuse_unchecked(watcher: Watcher) -> None:
    watched, design = watcher.watched.get(NAME), watcher.routes[0].design
    counts = watched.counts if watched else {}
    checked = watched.checked if watched else 0
    if checked < design.detector().tests[0].least_samples and not counts.get("spoofed"):
        hint = " With a log, --key also needs --nonce." * bool(counts.get("malformed"))
        raise LoopmarkError(
            f"Standard input ended after {checked} usable samples, too few to check anything.{hint}"
        )
