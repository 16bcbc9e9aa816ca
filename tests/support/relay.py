"""A loopback relay before a test's server, which stands for a bad link or for an older broker."""

import contextlib
import socket
import threading
import time


class Relay:
    def __init__(self, broker, only_311=None):
        """`only_311` is how it turns down MQTT 5: "answer" or "hang up"."""
        self._broker, self._only_311, self._sockets = broker, only_311, []
        self.upward = self.downward = True
        self.delay = 0.0  # seconds, each way
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                hello = client.recv(65536)
                if self._only_311 and b"MQTT\x05" in hello:
                    client.sendall(b"\x20\x02\x00\x01" * (self._only_311 == "answer"))
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", self._broker.port))
                server.sendall(hello)
                self._sockets += [client, server]
                for ends in ((client, server, "upward"), (server, client, "downward")):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, target, way):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                time.sleep(self.delay)
                if getattr(self, way):
                    target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.upward = self.downward = True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        self._listener.close()
