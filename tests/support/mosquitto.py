"""A real Mosquitto broker on a free loopback port."""

import getpass
import os
import shutil
import socket
import subprocess
import time

from support.ports import free_port


def find_mosquitto():
    return shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")


class Mosquitto:
    def __init__(self, folder, *settings):
        self.port = free_port()
        self.configuration = folder / "mosquitto.conf"
        lines = [
            f"listener {self.port} 127.0.0.1",
            f"user {getpass.getuser()}",
            *(settings or ["allow_anonymous true"]),
        ]
        self.configuration.write_text("\n".join(lines) + "\n")

    def url(self, topic, scheme="mqtt"):
        return f"{scheme}://127.0.0.1:{self.port}/{topic}"

    def start(self):
        self.process = subprocess.Popen(
            [find_mosquitto(), "-c", self.configuration], stderr=subprocess.DEVNULL
        )
        for _ in range(400):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.025)
        raise RuntimeError("Mosquitto did not start")

    def stop(self):
        self.process.kill()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()
