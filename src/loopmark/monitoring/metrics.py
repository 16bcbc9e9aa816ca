"""The monitor's counts and alarms, for Prometheus."""

import math
import time
from collections.abc import Iterator
from typing import Any

from loopmark.detection.test import KINDS
from loopmark.errors import LoopmarkError, import_extra
from loopmark.monitoring.watched import COUNTS
from loopmark.monitoring.watcher import Watcher


class _Collector:
    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        watcher = self._watcher
        counters = {
            name: CounterMetricFamily(f"loopmark_{name}", f"Count of: {name}", labels=["loop"])
            for name in COUNTS
            if name not in KINDS
        }
        alarms = CounterMetricFamily("loopmark_alarms", "Alarms raised", labels=["loop", "kind"])
        active = GaugeMetricFamily("loopmark_alarm_active", "1 while an alarm is on", labels=["loop", "kind"])
        silent = GaugeMetricFamily("loopmark_silent", "1 while no fresh sample arrives", labels=["loop"])
        unchecked = GaugeMetricFamily(
            "loopmark_unchecked", "1 while the commands lack the watermark", labels=["loop"]
        )
        manual = GaugeMetricFamily("loopmark_in_manual", "1 while the loop is in manual", labels=["loop"])
        level = GaugeMetricFamily(
            "loopmark_level", "The watermark's size: 1 while quiet, and up to its boost", labels=["loop"]
        )
        age = GaugeMetricFamily(
            "loopmark_proof_age", "Samples since the sensor was proved live", labels=["loop", "sensor"]
        )
        wrong = GaugeMetricFamily(
            "loopmark_max_error",
            "The most that a live reading can be wrong for long",
            labels=["loop", "sensor"],
        )
        distrusted = GaugeMetricFamily(
            "loopmark_distrusted", "1 while the controller does without the sensor", labels=["loop", "sensor"]
        )
        held = GaugeMetricFamily(
            "loopmark_held", "0 while the other sensors cannot hold the plant", labels=["loop"]
        )
        for watched in watcher.everything():
            name = watched.name
            replaying = name in watcher.loops and watcher.loops[name].replaying(time.monotonic())
            for what, counter in counters.items():
                counter.add_metric([name], watched.counts[what])
            for kind in KINDS:
                alarms.add_metric([name, kind], watched.counts[kind])
                active.add_metric([name, kind], watched.is_on(kind) or (replaying and kind == "spoofed"))
            silent.add_metric([name], watched.silent)
            unchecked.add_metric([name], watched.unmarked)
            manual.add_metric([name], watched.manual)
            level.add_metric([name], watched.level)
            held.add_metric([name], watched.recovery.held)
            for sensor, bound in watched.max_error.items():
                wrong.add_metric([name, sensor], math.inf if bound is None else bound)
            for i, (sensor, sample) in enumerate(watched.verified.items()):
                distrusted.add_metric([name, sensor], i in watched.recovery.distrusted)
                newest = watched.monitor.sample - 1 if watched.monitor else 0
                age.add_metric([name, sensor], math.inf if sample is None else newest - sample)
        yield from (
            *counters.values(),
            alarms,
            active,
            silent,
            unchecked,
            manual,
            level,
            age,
            wrong,
            distrusted,
            held,
        )
        yield CounterMetricFamily("loopmark_dropped", "Messages that no loop got", value=watcher.dropped)
        yield GaugeMetricFamily(
            "loopmark_unsaved", "1 while the state cannot be saved", bool(watcher.store.fault)
        )


def serve_metrics(watcher: Watcher, host: str, port: int) -> None:
    prometheus = import_extra("prometheus_client", "metrics")
    registry = prometheus.CollectorRegistry()
    registry.register(_Collector(watcher))
    try:
        server, _ = prometheus.start_http_server(port, addr=host, registry=registry)
    except OSError as error:
        raise LoopmarkError(
            f"Cannot serve metrics on {host}:{port}: {error}. Choose another --metrics-port."
        ) from error
    watcher.emit({"event": "metrics", "host": server.server_address[0], "port": server.server_port})
