"""What the machine offers a run: memory, and threads for BLAS."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def available_memory() -> float:
    """The bytes of physical memory, or the container's share of them; 16 GB if neither is known."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return float(min(sizes, default=16e9))


class _BlasThreads:
    """BLAS has one thread count for the whole process, so runs in several threads must share it.

    The first run to enter notes the user's setting, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._original: list[int] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas").lib_controllers

    def _users_setting(self) -> list[int]:
        return self._original if self._holders else [lib.num_threads for lib in self._libraries]

    def _hold(self, holder: object) -> None:
        with self._lock:
            self._original = self._users_setting()
            self._holders.add(holder)
            for library in self._libraries:
                library.set_num_threads(1)

    def _release(self, holder: object) -> None:
        with self._lock:
            if self._holders == {holder}:
                for library, original in zip(self._libraries, self._original, strict=True):
                    library.set_num_threads(original)
            self._holders.discard(holder)

    def allowed(self) -> int:
        """How many threads the user's own settings give BLAS."""
        with self._lock:
            return min(self._users_setting(), default=1)

    @contextlib.contextmanager
    def held_to_one(self) -> Iterator[None]:
        """Run a block with one BLAS thread."""
        holder = object()
        try:
            self._hold(holder)
            yield
            self._release(holder)
        except BaseException:  # Unlike `finally`, this also covers Ctrl-C within the release.
            self._release(holder)
            raise


blas_threads = _BlasThreads()
