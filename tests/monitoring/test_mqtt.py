"""`watch` and `Publisher` through a real Mosquitto on loopback."""

import json
import queue
import subprocess
import time
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest
from support.certificates import write_certificate
from support.command import COMMAND
from support.keys import KEY
from support.mosquitto import Mosquitto, find_mosquitto
from support.paths import ROOT
from support.plants import small
from support.ports import free_port
from support.programs import need
from support.watch_process import Watch, episodes

import loopmark
from loopmark import Attack, Key, LoopmarkError, Publisher
from loopmark.monitoring.broker import Broker


@pytest.fixture
def broker(tmp_path):
    need("mosquitto", find_mosquitto())
    Key(KEY).save("k")
    with Mosquitto(tmp_path) as running:
        yield running


def publish(design, url, samples=1000, attack=None, key=KEY, **tls):
    loop = design.start(key)
    log = loopmark.simulate(design, samples, attack=attack, key=key, nonce=loop.nonce)
    with Publisher(loop, url, **tls) as publisher:
        for y in log.y:
            loop.step(y)
    assert publisher.dropped == 0
    return [alarm.as_dict() for alarm in loop.alarms]


def test_the_exported_c_and_the_monitor_both_catch_a_replay(broker):
    need("cc")
    done = subprocess.run(
        [COMMAND[0], ROOT / "examples" / "deploy.py", broker.url("car/1")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    starts = [
        [
            line.split()[4].strip(":")
            for line in done.stdout.splitlines()
            if line.startswith(f"{who}: spoofed at sample")
        ]
        for who in ("C", "watch")
    ]
    assert starts[0] == starts[1] != []


def test_many_loops_by_topic_with_events_sent_back(broker, model, design):
    Path("lag.toml").write_text(
        "[plant]\ndt=1\nA=0.5\nB=1\nC=1\n[noise]\nprocess=0.01\nmeasurement=0.01\n[watermark]\ncovariance=0.01"
    )
    Key(bytes(32)).save("k2")
    heard, listener = queue.Queue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    listener.on_message = lambda _c, _u, message: heard.put((message.topic, json.loads(message.payload)))
    listener.connect("127.0.0.1", broker.port)
    listener.subscribe("loopmark/events/cars/#")
    listener.loop_start()
    with Watch(model, broker.url("#"), "--key", "k", "--loop", "tank=lag.toml,k2", "--silence", 1) as monitor:
        monitor.wait_for("connected")
        publish(design, broker.url("cars/a"))
        publish(loopmark.load("lag.toml"), broker.url("tank"), key=bytes(32))
        alarms = publish(design, broker.url("cars/b"), attack=Attack("twin", start=500))
        listener.publish("cars/a", b"x" * 100_000, qos=1)
        monitor.wait_for("malformed")
        if not any(event["event"] == "silence" for event in monitor.events):
            monitor.wait_for("silence")
        assert monitor.stop() == 1
    listener.loop_stop()
    summary = monitor.events[-1]
    assert (summary["loops"], summary["samples"], summary["lost"], summary["unchecked"]) == (3, 3000, 0, 0)
    assert episodes(monitor.events) == alarms != []
    assert {topic for topic, event in heard.queue if event["event"] == "alarm"} == {"loopmark/events/cars/b"}


def test_both_ends_reconnect_after_a_broker_restart(broker, model, design):
    loop = design.start(KEY)
    y = iter(loopmark.simulate(design, 900, key=KEY, nonce=loop.nonce, attack=Attack("twin", start=600)).y)
    with (
        Watch(model, broker.url("car"), "--key", "k") as monitor,
        Publisher(loop, broker.url("car")) as publisher,
    ):
        for stage in range(2):
            monitor.wait_for("connected")
            for _ in range(300 + 300 * stage):
                loop.step(next(y))
            if stage == 0:
                monitor.wait_for("run")
                time.sleep(0.5)
                broker.stop()
                monitor.wait_for("disconnected")
                broker.start()
        assert monitor.wait_for("alarm", kind="spoofed")["start"] == loop.alarm.start
        assert publisher.dropped == 0


def test_the_default_state_catches_a_replay_after_a_restart(broker, model, design):
    for expected in ("run", "alarm"):
        with Watch(model, broker.url("car"), "--key", "k") as monitor:
            monitor.wait_for("connected")
            loop = design.start(KEY, bytes(12))
            with Publisher(loop, broker.url("car")):
                for y in loopmark.simulate(design, 200, key=KEY, nonce=loop.nonce).y:
                    loop.step(y)
            monitor.wait_for(expected)
            assert monitor.stop() == (expected == "alarm")


@pytest.mark.filterwarnings("ignore:The publisher cannot connect")
def test_the_step_goes_on_with_no_broker_and_the_queue_is_bounded():
    loop = small().start()
    publisher = Publisher(loop, f"mqtt://127.0.0.1:{free_port()}/car", queue=100)
    for _ in range(1000):
        loop.step([0.0])
    assert publisher.dropped == 900 and not publisher.connected
    with pytest.warns(UserWarning, match="100 samples"):
        publisher.close(timeout=0)
    assert publisher.dropped == 1000


def test_tls_and_credentials(tmp_path, model, design, monkeypatch):
    need("mosquitto", find_mosquitto())
    (
        write_certificate(),
        Key(KEY).save("k"),
        Path("users").write_text("monitor:sesame\n"),
        Path("secret").write_text("sesame\n"),
    )
    subprocess.run(["mosquitto_passwd", "-U", "users"], check=True)
    settings = [
        f"{setting} {tmp_path / file}"
        for setting, file in (("certfile", "cert.pem"), ("keyfile", "key.pem"), ("password_file", "users"))
    ]
    monkeypatch.setenv("LOOPMARK_MQTT_USERNAME", "monitor")
    monkeypatch.setenv("LOOPMARK_MQTT_PASSWORD", "wrong")
    with Mosquitto(tmp_path, *settings) as broker:
        arguments = [model, broker.url("car", "mqtts"), "--key", "k", "--ca-file", "cert.pem"]
        for given, words in (
            (arguments[:-2], "CERTIFICATE_VERIFY_FAILED"),
            (arguments, "LOOPMARK_MQTT_PASSWORD"),
        ):
            done = subprocess.run([*COMMAND, "watch", *given], capture_output=True, text=True, timeout=120)
            assert done.returncode == 2 and words in done.stderr and "wrong" not in done.stderr
        monkeypatch.setenv("LOOPMARK_MQTT_PASSWORD_FILE", "secret")
        with Watch(*arguments) as monitor:
            monitor.wait_for("connected")
            publish(design, arguments[1], attack=Attack("twin", start=500), ca_file="cert.pem")
            assert monitor.wait_for("alarm", kind="spoofed")["start"] > 500


def test_addresses_are_judged_without_connecting():
    with pytest.warns(UserWarning, match="unencrypted and not on loopback"):
        Broker.parse("mqtt://broker.example/a").client("", None, None)
    assert not any(
        Broker.parse(url).exposed
        for url in ("mqtt://localhost/a", "mqtt://[::1]:5/a", "mqtts://broker.example/a")
    )
    with pytest.raises(LoopmarkError, match="LOOPMARK_MQTT_PASSWORD") as refusal:
        Broker.parse("mqtt://me:sesame@127.0.0.1/a")
    assert "sesame" not in str(refusal.value)


def test_a_publisher_tells_the_monitor_of_its_recovery(broker, model):
    design = loopmark.load(model, recovery={})
    attack = Attack("twin", start=500, sensors=["distance"])
    with Watch(model, broker.url("car"), "--key", "k") as monitor:
        monitor.wait_for("connected")
        (first, *_) = publish(design, broker.url("car"), attack=attack)
        event = monitor.wait_for("recovery", held=False)
    assert "distance" in event["distrusted"] and event["sample"] >= first["start"] > 500
