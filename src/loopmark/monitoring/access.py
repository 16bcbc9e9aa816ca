"""What every connection shares: credentials from the environment, loopback, and the folder for state."""

import ipaddress
import os
from pathlib import Path

from loopmark.errors import LoopmarkError
from loopmark.files import read_text


class Credentials:
    def __init__(self, prefix: str) -> None:
        self._user, self._password = f"{prefix}_USERNAME", f"{prefix}_PASSWORD"
        self.advice = f"Check {self._user} and {self._password}."

    def read(self) -> tuple[str, str | None] | None:
        """The user name and the password."""
        user, password = os.environ.get(self._user), os.environ.get(self._password)
        if path := os.environ.get(f"{self._password}_FILE"):
            password = read_text(path, "password file", 4096).rstrip("\n")
        if password and not user:
            raise LoopmarkError(f"A password needs a user name. Set {self._user}.")
        return (user, password) if user else None

    def misplaced(self) -> LoopmarkError:
        return LoopmarkError(
            f"Credentials in an address show in the process list. Set {self._user} and {self._password} "
            "instead."
        )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "loopmark"
