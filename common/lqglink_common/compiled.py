"""Compilation with numba, and a disk cache that is safe to share."""

import gc
import hashlib
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import filelock
import numba
import platformdirs
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import register_jitable

log = logging.getLogger("lqglink")

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGES = ("lqglink_common", "lqglink_sensor", "lqglink_controller", "lqglink_plant", "lqglink")
_LOCK_PATIENCE_SECONDS = 180
_BLAS = "scipy.linalg.cython_blas"


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It may not allocate, and its indices are not checked."""
    folder = _cache_folder()
    # numba reads this setting while it decorates, and the user's own code may rely on it.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        return numba.njit(
            function,
            cache=folder is not None,
            error_model="numpy",
            forceinline=True,
            nogil=True,
            no_cfunc_wrapper=True,
            _nrt=False,  # Counting references to arrays would take longer than the arithmetic.
        )
    finally:
        numba.config.CACHE_DIR = users_folder


def portable(function: Function) -> Function:
    """Plain Python where Python calls it, and compiled into any kernel that does.

    It is for a rule that both need, and for whatever calls a coder, since not all are compiled.
    It is also for what only kernels call: a kernel's wrapper for Python is slow to compile.
    """
    return register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function)


def bind(
    function: Any, *fixed: Any, then: tuple[Any, ...] = (), compiled: bool = True
) -> partial[Any]:
    """Compile a function now, and fix its first arguments. `then` has examples of the others.

    The result skips numba's look-up of argument types, which takes longer than most kernels do.
    So it must get just the types of `then`.
    """
    if not compiled:
        return partial(function, *fixed)
    load_compiler()
    build = partial(_as_kernel(function).compile, tuple(map(numba.typeof, (*fixed, *then))))
    try:  # Reading the cache takes no lock, so no node waits for another process's compiling.
        with event.install_listener("numba:compile", _OnCompiling(_refuse)):
            entry = build()
    except _NotCached:
        with _compiling():
            entry = build()
    return partial(entry, *fixed)


@cache
def _as_kernel(function: Any) -> Any:
    return function if hasattr(function, "compile") else kernel(function)


@cache
def load_compiler() -> None:
    """The half second that numba takes before any first kernel, spent outside the cache's lock."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


def load_compiler_for_a_node() -> None:
    """numba imports all of scipy.linalg just to see that it is there, and no kernel needs it."""
    is_hidden = sys.modules.setdefault(_BLAS, None) is None  # type: ignore[arg-type]
    gc.disable()  # Nearly all that is made here lives to the end.
    try:
        load_compiler()
    finally:
        gc.freeze()
        gc.enable()
        if is_hidden:
            del sys.modules[_BLAS]


@contextmanager
def _compiling() -> Iterator[None]:
    """numba writes its cache without a lock, and says nothing while it works."""
    with ExitStack() as stack:
        if folder := _cache_folder():
            # A stuck holder must not stop the loop, so in the end go on without the lock.
            lock = filelock.FileLock(folder / "lock", timeout=_LOCK_PATIENCE_SECONDS)
            with suppress(OSError):
                stack.enter_context(lock.acquire(poll_interval=0.01))
        stack.enter_context(
            event.install_listener("numba:compile", _OnCompiling(_announce_compilation))
        )
        yield


class _OnCompiling(event.Listener):  # type: ignore[misc]
    """numba tells every listener of every thread's work, so this picks out its own."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._thread = action, threading.get_ident()

    def on_start(self, _event: object) -> None:
        if threading.get_ident() == self._thread:
            self._action()

    def on_end(self, _event: object) -> None:
        pass


class _NotCached(Exception):
    pass


def _refuse() -> None:
    raise _NotCached


@cache
def _announce_compilation() -> None:
    log.info("Compiling for this machine. This happens on first use only.")


@cache
def _cache_folder() -> Path | None:
    """A folder named after all our source: numba misses a changed callee or constant elsewhere."""
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lqglink")
    folder = Path(base) / f"kernels-{_source_digest()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _source_digest() -> str:
    digest = hashlib.sha256()
    for spec in filter(None, map(find_spec, _PACKAGES)):
        for path in sorted(Path(str(spec.origin)).parent.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
