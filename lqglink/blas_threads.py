"""Keeps the linear algebra libraries to one thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@contextmanager
def on_one_thread() -> Iterator[None]:
    """On matrices this small, BLAS's threads gain nothing, and on a busy machine cost 20 times."""
    if threading.current_thread() is not threading.main_thread():
        yield  # The setting is the whole process's, so only one thread may change it.
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # It has a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
