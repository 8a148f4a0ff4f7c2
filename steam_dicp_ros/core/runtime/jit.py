"""The `kernel` decorator: Numba compilation with a disk cache that is never stale."""

import fcntl
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^from {_PACKAGE.name}\.([\w.]+) import", re.MULTILINE)
# Everything but "no NaN" and "no infinity": the kernels rely on comparisons to reject those.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first call. The result runs without the GIL."""
    root = cache_root()
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    if root is not None:
        folder = root / fingerprint(Path(function.__code__.co_filename))
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        dispatcher: Any = numba.njit(**_OPTIONS)(function)
        if root is not None and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            dispatcher._cache = _SharedCache(function)
        return cast(Function, dispatcher)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


class _SharedCache(FunctionCache):
    """Numba's cache, for several processes at once.

    Numba numbers a kernel's files without a lock. Two processes that compile it for different types can take the same
    number, and the code for one type is then run on the other's arrays for as long as the cache lasts.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._locked(fcntl.LOCK_SH):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with self._locked(fcntl.LOCK_EX):
            super().save_overload(sig, data)

    @contextmanager
    def _locked(self, kind: int) -> Iterator[None]:
        with ExitStack() as stack:
            with suppress(OSError):  # the folder may have been deleted, and some file systems have no locks
                folder = os.open(self.cache_path, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, kind)
            yield


@cache
def fingerprint(source: Path, package: Path = _PACKAGE) -> str:
    """A hash of a module and of all that it imports from the package. Numba itself watches only the one file."""
    seen: dict[Path, str] = {}
    pending = [source, Path(__file__)]
    while pending:
        path = pending.pop()
        if path not in seen and path.is_file():
            seen[path] = path.read_text(encoding="utf-8")
            pending += [package / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(seen[path])]
    return hashlib.sha256("".join(seen.values()).encode()).hexdigest()[:16]


@cache
def cache_root() -> Path | None:
    """The first usable cache folder. None is inside the installation, which may be read-only."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = [Path(base, _PACKAGE.name) for base in (os.environ.get("NUMBA_CACHE_DIR"), home) if base]
    shared = Path(tempfile.gettempdir(), f"{_PACKAGE.name}-{os.getuid()}")
    for folder in (*chosen, shared):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds executable code, so one that another user planted in /tmp is not loaded.
            if os.access(folder, os.W_OK) and (folder != shared or folder.lstat().st_uid == os.getuid()):
                return folder
        except OSError:
            continue
    return None
