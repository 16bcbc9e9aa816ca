"""The `implausible` alarm in the monitor."""

import json
import subprocess
import urllib.request
from pathlib import Path

import tank
from support.command import COMMAND, cli
from support.keys import KEY
from support.tanks import ONE, identified, save
from support.watch_process import Watch, episodes


def test_the_monitor_reports_it_and_remembers_what_was_accepted():
    identified().save("m.toml")
    texts = []
    for nonce in range(3):
        loop = identified().design.start(KEY, bytes([nonce] * 12))
        save(tank.run(ONE, 1000, nonce, loop, load=lambda _: 8.0), "log.csv", ONE)
        texts.append(Path("log.csv").read_text())
    Path("log.csv").write_text(texts[0])
    expected = cli("detect", "m.toml", "log.csv", "--json").json["alarms"]

    def feed(text, *more):
        command = [*COMMAND, "watch", "m.toml", "-", "--state", "state", *more]
        return [
            json.loads(line)
            for line in subprocess.run(
                command, input=text, capture_output=True, text=True
            ).stdout.splitlines()
        ]

    with Watch("m.toml", "-", "--state", "state", "--metrics-port", 0) as monitor:
        port = monitor.wait_for("metrics")["port"]
        monitor.send(texts[0])
        assert "loads have given" in monitor.wait_for("alarm", kind="implausible")["cause"]
        page = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
        assert 'loopmark_alarm_active{kind="implausible",loop="-"} 1.0' in page
        assert 'loopmark_max_error{loop="-",sensor="temperature"} 8.' in page
        monitor.process.stdin.close()
        monitor.wait_for("summary", implausible=1)
        assert monitor.process.wait() == 1 and episodes(monitor.events) == expected
    assert [event["event"] for event in feed(texts[1], "--accept", "#")[:3]] == [
        "alarm",
        "accepted",
        "alarm_end",
    ]
    *_, verified, summary = feed(texts[2])
    assert summary["implausible"] == 0 and verified["max_error"]["temperature"] > 10
