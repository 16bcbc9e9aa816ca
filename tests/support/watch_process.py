"""`loopmark watch`, or a command like it, as a child process whose events can be waited for."""

import json
import queue
import signal
import subprocess
import threading

from support.command import COMMAND


class Watch:
    def __init__(self, *arguments, command="watch"):
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            [*COMMAND, command, *map(str, arguments)], stdin=pipe, stdout=pipe, text=True
        )
        self.events, self._arriving = [], queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.process.stdout:
            self.events.append(json.loads(line))
            self._arriving.put(self.events[-1])
        self._arriving.put(None)

    def send(self, text):
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def wait_for(self, event, **fields):
        while found := self._arriving.get(timeout=120):
            if found.items() >= {"event": event, **fields}.items():
                return found
        raise AssertionError(f"watch ended without {event} {fields}: {self.events}")

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        self.process.wait(timeout=30)
        self._reader.join()
        return self.process.returncode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()


def episodes(events):
    """As `detect --json` lists them."""
    ended = [
        {key: event[key] for key in ("start", "end", "kind", "sensors", "cause") if key in event}
        for event in events
        if event["event"] == "alarm_end"
    ]
    return sorted(ended, key=lambda alarm: (alarm["start"], alarm["kind"]))
