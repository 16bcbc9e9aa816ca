"""Keeping BLAS on one thread."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that the controller finds it

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Designs are many small solves, which threads slow down and make depend on the core count."""
    return _controller().limit(limits=1, user_api="blas")
