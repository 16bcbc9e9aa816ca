"""Keeping BLAS on one thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_turn, _limit = threading.RLock(), ExitStack()
_callers: set[object] = set()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that the controller finds it

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Designs are many small solves, which threads slow down and make depend on the core count. In a scan,
    BLAS's idle threads would spin on the cores that its stages need.

    The setting is the whole process's, so only the last of the callers to leave puts it back.
    """
    caller = object()
    try:
        with _turn:
            if not _callers:
                _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            _callers.add(caller)
        yield
    finally:
        with _turn:
            _callers.discard(caller)
            if not _callers:
                _limit.close()
