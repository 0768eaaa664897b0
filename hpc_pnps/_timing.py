"""Wall time by phase, for the benchmarks."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

seconds: Counter[str] = Counter()
_open: list[str] = []


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the block to `name`, less the phases inside it. The estimate keeps its own."""
    name = "estimate" if "estimate" in _open else name
    start = time.perf_counter()
    _open.append(name)
    try:
        yield
    finally:
        _open.pop()
        spent = time.perf_counter() - start
        seconds[name] += spent  # type: ignore[assignment]
        if _open:
            seconds[_open[-1]] -= spent  # type: ignore[assignment]
