"""What the monitor and the publisher do when links break, processes die and brokers refuse."""

import contextlib
import json
import operator
import os
import queue
import resource
import shutil
import signal
import sqlite3
import threading
import time
from pathlib import Path

import pytest
from support.certificates import write_certificate
from support.command import cli
from support.keys import KEY, NONCE
from support.monitor import expected, run, watch
from support.mosquitto import Mosquitto, find_mosquitto
from support.programs import need
from support.relay import Relay
from support.watch_process import Watch, episodes

import loopmark
from loopmark import Key, Publisher
from loopmark.monitoring.broker import covers
from loopmark.monitoring.store import Store
from loopmark.monitoring.subscriber import Subscriber
from loopmark.monitoring.watcher import Route, Watcher

pytestmark = pytest.mark.filterwarnings("ignore:Nobody is subscribed", "ignore:The publisher cannot connect")

ACTIVITY = ("silence", "resumed", "run")


class Car:
    """A healthy loop with a publisher."""

    def __init__(self, design, url, **settings):
        self.loop = design.start(KEY)
        self._y = iter(loopmark.simulate(design, 5000, key=KEY, nonce=self.loop.nonce).y)
        self.publisher = Publisher(self.loop, url, **settings)

    def step(self, count, singly=False):
        for _ in range(count):
            self.loop.step(next(self._y))
            if singly:
                time.sleep(0.006)
        return self

    def settle(self):
        until(lambda: not self.publisher._sender.outstanding)

    def close(self, timeout=30):
        self.publisher.close(timeout)
        return self.publisher.dropped


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def stack(tmp_path):
    need("mosquitto", find_mosquitto())
    Key(KEY).save("k")
    with contextlib.ExitStack() as exits:
        yield exits


@pytest.fixture
def start(stack, tmp_path):
    return lambda *settings: stack.enter_context(Mosquitto(tmp_path, "allow_anonymous true", *settings))


@pytest.fixture
def watching(stack, model):
    def begin(url, *more):
        monitor = stack.enter_context(Watch(model, url, "--key", "k", "--state", "s", "--silence", 1, *more))
        monitor.wait_for("connected")
        return monitor

    return begin


def finish(monitor):
    """The status and the totals that are not 0, once nothing more comes."""
    until(
        lambda: (
            [None, *(each["event"] for each in monitor.events if each["event"] in ACTIVITY)][-1] == "silence"
        )
    )
    time.sleep(0.3)
    status = monitor.stop()
    return status, {
        key: value
        for key, value in monitor.events[-1].items()
        if value and key not in ("event", "loops", "runs")
    }


def said(monitor, event):
    return " ".join(str(each) for each in monitor.events if each["event"] == event)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_redelivery_on_either_side_is_no_replay(stack, start, watching, design, protocol):
    broker = start()
    near, far = (stack.enter_context(Relay(broker)) for _ in range(2))
    monitor = watching(far.url("cars/+"), "--protocol", protocol)
    car = Car(design, near.url("cars/1"), protocol=protocol)
    until(lambda: car.publisher.connected)
    near.downward = False
    car.step(300)
    monitor.wait_for("run")
    near.cut()
    car.settle()
    monitor.wait_for("duplicate")
    far.upward = False
    car.step(700).settle()
    time.sleep(0.3)
    far.cut()
    monitor.wait_for("connected")
    assert car.close() == 0
    status, totals = finish(monitor)
    assert (status, totals["samples"], totals.keys()) == (0, 1000, {"samples", "duplicate"})
    assert totals["duplicate"] > 500


def test_a_signal_at_the_end_of_a_wait_for_messages_does_not_make_it_endless():
    inbox = Subscriber(None, [], []).inbox
    rescue = threading.Timer(20, inbox.put, ["it was still waiting"])
    before = signal.signal(signal.SIGALRM, lambda *_: time.sleep(0.1))
    try:
        rescue.start()
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        with pytest.raises(queue.Empty):
            inbox.get(timeout=0.05)
    finally:
        rescue.cancel()
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_unmarked_resends_are_a_replay_only_if_nothing_fresh_follows(design):
    log, messages = run(design)
    events, totals = watch(design, messages[:600] + messages)
    assert episodes(events) == expected(design, log) and (totals["duplicate"], totals["replayed"]) == (600, 0)
    assert watch(design, messages[:500] + messages[:400])[1]["spoofed"] == 1
    marked = [json.dumps(json.loads(message) | {"resent": True}) for message in messages]
    assert watch(design, messages[:300] + marked[:300])[1]["spoofed"] == 0
    assert watch(design, messages[:500] + marked[:500])[1]["spoofed"] == 1


@pytest.mark.parametrize("cut", [1, 650])
def test_what_was_committed_outlives_a_crash(design, tmp_path, cut):
    log, messages = run(design)
    messages[cut], messages[cut + 1] = messages[cut + 1], messages[cut]
    store = Store(tmp_path / "s")
    watcher = Watcher([Route("car", design._compiled, Key(KEY))], store, lambda _: None, None, operator.eq)
    for message in messages[: cut + 1]:
        watcher.receive("car", message)
    watcher.commit()
    shutil.copy(tmp_path / "s", tmp_path / "crashed")
    store.close()
    events, totals = watch(design, messages[cut + 1 :], tmp_path / "crashed")
    assert totals["lost"] == 0 and episodes(events) == expected(design, log)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_monitor_that_is_stopped_or_killed_loses_nothing(start, watching, design, protocol):
    broker = start()
    monitor, car = watching(broker.url("cars/+"), "--protocol", protocol), Car(design, broker.url("cars/1"))
    for number in (signal.SIGTERM, signal.SIGKILL):
        car.step(100, singly=True).step(400)
        monitor.stop(number)
        car.step(100, singly=True)
        assert not said(monitor, "lost") + said(monitor, "alarm")
        monitor = watching(broker.url("cars/+"), "--protocol", protocol)
    assert car.close() == 0
    status, totals = finish(monitor)
    assert status == 0 and totals.keys() <= {"samples", "duplicate"} and monitor.events[-2]["sample"] == 1199


def test_a_paused_monitor_is_kept_more_than_the_brokers_queue(start, watching, design):
    broker = start("max_queued_messages 20")
    monitor = watching(broker.url("cars/+"))
    monitor.process.send_signal(signal.SIGSTOP)
    assert Car(design, broker.url("cars/1")).step(200, singly=True).close() == 0
    monitor.process.send_signal(signal.SIGCONT)
    monitor.wait_for("run")
    assert finish(monitor) == (0, {"samples": 200})


def test_the_publisher_waits_for_a_monitor_that_the_broker_forgot(start, watching, design):
    broker = start()
    monitor, car = watching(broker.url("cars/+")), Car(design, broker.url("cars/1"))
    car.step(300).settle()
    monitor.wait_for("silence")
    monitor.process.send_signal(signal.SIGSTOP)
    broker.stop(), broker.start()
    with pytest.warns(UserWarning, match="kept until somebody is"):
        car.step(300)
        until(lambda: any("kept" in each for each in car.publisher._sender._said))
        time.sleep(0.1)
    monitor.process.send_signal(signal.SIGCONT)
    assert car.close() == 0
    monitor.wait_for("resumed")
    assert finish(monitor) == (0, {"samples": 600}) and "persistence true" in said(monitor, "note")


def test_a_loss_at_the_broker_names_its_cure(start, watching, design):
    broker = start("max_queued_messages 10")
    monitor, car = watching(broker.url("cars/+")), Car(design, broker.url("cars/1"))
    car.step(100).settle()
    finish(monitor)
    car.step(60, singly=True).settle()
    monitor = watching(broker.url("cars/+"))
    car.step(200).close()
    assert "raise `max_queued_messages`" in monitor.wait_for("lost")["cause"]


def test_refused_telemetry_is_counted_and_the_monitor_says_that_it_checked_nothing(
    start, watching, design, tmp_path, capfd
):
    Path("acl").write_text("topic read #\n")
    broker = start(f"acl_file {tmp_path / 'acl'}")
    monitor = watching(broker.url("cars/+"))
    with pytest.warns(UserWarning, match="refuses the telemetry.*Not authorized"):
        assert Car(design, broker.url("cars/1")).step(500).close() == 500
    assert "Not authorized" in monitor.wait_for("unpublished")["message"]
    status, totals = finish(monitor)
    assert status == 2 and totals["unpublished"] and "Nothing was checked" in capfd.readouterr().err


@pytest.mark.filterwarnings("ignore:The broker")
@pytest.mark.parametrize(
    ("setting", "protocol"),
    [
        ("max_packet_size 2000", "5"),
        ("max_packet_size 2000", "3.1.1"),
        ("max_qos 0", "5"),
        ("max_inflight_messages 1", "5"),
        ("max_keepalive 20", "5"),
    ],
)
def test_the_brokers_limits_are_followed(start, watching, design, setting, protocol):
    broker = start(setting)
    monitor = watching(broker.url("cars/+"), "--protocol", protocol)
    assert Car(design, broker.url("cars/1"), protocol=protocol).step(600).close() == 0
    monitor.wait_for("run")
    assert finish(monitor) == (0, {"samples": 600}) and ("QoS 0" in said(monitor, "note")) == (
        "qos" in setting
    )


@pytest.mark.parametrize("manner", ["answer", "hang up"])
def test_a_broker_that_speaks_only_311_is_found_out(stack, start, watching, design, manner):
    old = stack.enter_context(Relay(start(), only_311=manner))
    monitor = watching(old.url("#"))
    assert Car(design, old.url("cars/1")).step(100, singly=True).step(2000).close() == 0
    monitor.wait_for("run")
    assert finish(monitor) == (0, {"samples": 2100}) and monitor.events[0]["protocol"] == "3.1.1"


def test_samples_that_were_never_confirmed_count_as_dropped(start, design):
    broker = start()
    car = Car(design, broker.url("cars/1"))
    car.step(10).settle()
    broker.process.send_signal(signal.SIGSTOP)
    with pytest.warns(UserWarning, match="300 samples that the broker had not confirmed"):
        assert car.step(300).close(timeout=0.2) == 300


@pytest.mark.parametrize(
    ("scheme", "trusted", "words"),
    [("mqtts", True, "client certificate"), ("mqtts", False, "CERTIFICATE_VERIFY"), ("mqtt", False, "TLS")],
)
def test_the_publisher_says_why_tls_fails(start, design, tmp_path, scheme, trusted, words):
    write_certificate()
    files = (("cafile", "cert.pem"), ("certfile", "cert.pem"), ("keyfile", "key.pem"))
    broker = start(*(f"{key} {tmp_path / name}" for key, name in files), "require_certificate true")
    with pytest.warns(UserWarning, match=f"cannot connect.*{words}"):
        car = Car(design, broker.url("car", scheme), ca_file="cert.pem" if trusted else None)
        until(lambda: car.publisher._sender._said)
        car.close()


def test_overlapping_topics_and_the_event_topic_hide_or_double_nothing(start, watching, model, design):
    broker = start()
    more = ["--loop", f"cars/1={model}", "--loop", f"+/1={model}", "--event-topic", "cars"]
    monitor = watching(broker.url("cars/+"), *more)
    Car(design, broker.url("cars/1")).step(600).close()
    monitor.wait_for("silence", loop="cars/1")
    assert finish(monitor) == (0, {"samples": 600})
    pairs = [("a/#", "a"), ("#", "a/+/b"), ("+/+", "a/+"), ("a/+", "a/#"), ("a/+", "+/b"), ("#", "$SYS/a")]
    assert [covers(*pair) for pair in pairs] == [True] * 3 + [False] * 3


def test_a_shared_subscription_is_refused(start, model, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    found = cli("watch", model, start().url("$share/g/cars/+"), "--key", "k")
    assert found.status == 2 and "shared subscription" in found.err


def test_a_full_disk_is_an_event_and_checking_goes_on(start, watching, design):
    broker = start()
    monitor = watching(broker.url("cars/+"))
    limits = resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, (4096, limits[1]))
    car = Car(design, broker.url("cars/1")).step(600)
    assert "Make room" in monitor.wait_for("unsaved")["message"] and car.close() == 0
    resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, limits)
    monitor.wait_for("saved")
    assert finish(monitor) == (0, {"samples": 600})
    with contextlib.closing(sqlite3.connect("s")) as saved:
        assert saved.execute("SELECT nonce, next FROM loops").fetchall() == [(car.loop.nonce, 600)]


def test_a_state_file_is_made_private_and_its_copy_is_another_monitor():
    def name(path):
        with contextlib.closing(Store(Path(path))) as store:
            store.remember(NONCE, "car")
            return store.name

    Path("s").touch(), os.chmod("s", 0o644)
    first = name("s")
    assert os.stat("s").st_mode & 0o777 == 0o600
    assert name(shutil.copy("s", "copy")) != first == name("s") == name(shutil.move("s", "moved"))
