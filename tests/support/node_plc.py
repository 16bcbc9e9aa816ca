"""The node-opcua PLC of node_plc/, whose plc.js lists its settings, and loops that run against a server."""

import json
import math
import subprocess
import threading
import time
from unittest import mock

import numpy as np

from loopmark import Key, LoopmarkError
from loopmark.plc.link import Link
from loopmark.plc.opcua.address import Address
from loopmark.plc.sampler import Gap, Row, Sampler
from loopmark.plc.wiring import wire_tags
from loopmark.watermark.shape import Watermark
from loopmark.watermark.stream import Stream
from support.command import cli
from support.keys import KEY, NONCE
from support.paths import ROOT
from support.ports import free_port
from support.programs import need
from support.simulated_plc import tag_flags

FOLDER = ROOT / "tests" / "node_plc"


def wait_until(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := holds()):
        assert time.monotonic() < deadline
        time.sleep(0.03)
    return found


class NodePlc:
    def __init__(self, folder):
        need("node")
        need("node-opcua (`make test` installs it)", (FOLDER / "node_modules" / "node-opcua").exists())
        self.port, pipe = free_port(), subprocess.PIPE
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        command = ["node", FOLDER / "plc.js", str(self.port), folder]
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

    def tell(self, **orders):
        """Returns the status."""
        print(json.dumps(orders), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def tank(self, number=1):
        return self.tell()["tanks"][number - 1]

    def excite(self, tags, *more, samples=5):
        sizes = ["--size", 1, "--limit", 5, "--dt", 0.03, "--samples", samples]
        with mock.patch("loopmark.plc.sampler.ON_TIME", 1000):  # no sample is late, however busy the machine
            return cli("excite", self.url, *tag_flags(tags), *sizes, "-o", "log.csv", *more)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


def sampler_of(url, tags, samples=math.inf, dt=0.1, **address):
    wiring = wire_tags(Address.parse(url, **address), tags, [], dt, 5, "none")
    return Sampler(wiring, Stream(Key(KEY), NONCE, Watermark.white(np.eye(1))), samples)


class Running:
    """Loops in a thread. After the `with`, `error` is what a command would have ended with."""

    def __init__(self, *samplers):
        self.samplers, self.link, self.events, self.error = samplers, Link(samplers), [], None
        self.news = [[] for _ in samplers]
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        def hear(sampler, news):
            self.news[self.samplers.index(sampler)].append(news)

        try:
            self.link.run(hear, self.events.append, lambda: None, lambda: None)
        except Exception as error:
            self.error = error

    def _wait(self, loop, holds, first):
        def found():
            assert self._thread.is_alive(), self.error
            return holds(self.news[loop][first:])

        return wait_until(found)

    def marks(self, count=1, loop=0):
        """Wait for this many more samples with a watermark."""

        def enough(news):
            return sum(isinstance(each, Row) and bool(each.e.any()) for each in news) >= count

        self._wait(loop, enough, len(self.news[loop]))

    def loses(self, said, count=1, loop=0):
        """Wait until this many samples in all were lost for a cause with these words. Returns the cause."""

        def cause(news):
            gaps = [each for each in news if isinstance(each, Gap) and said in each.cause]
            return sum(each.count for each in gaps) >= count and gaps[0].cause

        return self._wait(loop, cause, 0)

    def told(self, event):
        return [each for each in self.events if each["event"] == event]

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.link.stopping = True
        self._thread.join()
        assert self.error is None or isinstance(self.error, LoopmarkError), repr(self.error)
