"""Status codes, and the two ways in which a request can fail."""

from typing import Any

from asyncua import ua

from loopmark.errors import LoopmarkError


class RequestFailed(LoopmarkError):
    """One request failed, and the session goes on. `status` is the name of its status code."""

    def __init__(self, message: str, status: str) -> None:
        super().__init__(message)
        self.status = status


class SessionLost(LoopmarkError):
    """What was last sent may or may not have arrived."""


def is_good(status: Any) -> bool:
    """The top two bits are the severity (OPC 10000-4, 7.38). An absent status is Good."""
    return status is None or status.value >> 30 == 0


def good_value(answer: Any) -> Any:
    return answer.Value.Value if is_good(answer.StatusCode) else None


def status_of(error: BaseException) -> str:
    """The name of the status code that the server sent, if it sent one."""
    return str(ua.StatusCode(error.code).name) if isinstance(error, ua.UaStatusCodeError) else ""


def in_words(error: BaseException, timeout: float) -> str:
    if status := status_of(error):
        return f"It answered {status}."
    if isinstance(error, TimeoutError):
        return f"It did not answer within {timeout:g} s."
    if isinstance(error, ConnectionRefusedError):
        return "Nothing listens there."
    if isinstance(error, ConnectionError):
        return "It closed the connection."
    return f"{str(error).rstrip('.') or 'Its answer could not be understood'}."
