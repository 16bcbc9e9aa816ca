"""The exported C drives the simulated car, its telemetry goes through a broker to `loopmark watch`,
a replay starts, and both raise `spoofed`.

    pip install ".[mqtt]" && mosquitto -d && python examples/deploy.py mqtt://127.0.0.1/car/1
"""

import json
import subprocess
import sys
import tempfile
import time
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

LOOPMARK = [sys.executable, "-m", "loopmark"]


def send(url: str, messages: list[str]) -> None:
    """On a real controller its own MQTT client does this."""
    address, client = urlsplit(url), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect(address.hostname, address.port or 1883)
    client.loop_start()
    for message in messages:
        client.publish(address.path[1:], message, qos=1).wait_for_publish(10)
        time.sleep(0.0005)
    client.disconnect()


def main(url: str, folder: str) -> bool:
    for step in (["example", "-o", "car.toml"], ["keygen", "car.key"], ["export-c", "car.toml", "-o", "c"]):
        subprocess.run([*LOOPMARK, *step], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    subprocess.run(
        ["cc", "-O2", "-Ic", "c/loopmark.c", "c/example/main.c", "-lm", "-o", "car"], cwd=folder, check=True
    )
    command = [*LOOPMARK, "watch", "car.toml", url, "--key", "car.key", "--state", "state", "--silence", "3"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as watch:
        try:
            events = map(json.loads, watch.stdout)
            if not any(event["event"] == "connected" for event in events):
                return False
            car = subprocess.run([f"{folder}/car", "car.key"], cwd=folder, capture_output=True, text=True)
            print(*(f"C: {line}" for line in car.stderr.splitlines()), sep="\n")
            send(url, car.stdout.splitlines())
            started, spoofed = False, False
            for event in events:
                started |= event["event"] == "run"
                if event["event"] == "alarm":
                    print(f"watch: {event['kind']} at sample {event['start']}: {' '.join(event['sensors'])}")
                    spoofed |= event["kind"] == "spoofed"
                elif event["event"] == "silence" and started:
                    break
        finally:
            watch.terminate()
            watch.communicate()
    return spoofed and "spoofed" in car.stderr


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(sys.argv[1] if sys.argv[1:] else "mqtt://127.0.0.1/car/1", scratch))
