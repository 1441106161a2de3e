"""Catches one thread's warnings. `warnings.catch_warnings` would take those of every thread."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


class _Pattern(threading.local):
    """Stands in for a filter's regular expression, and matches nothing on other threads."""

    match: Callable[[str], bool] = ().__contains__


@contextlib.contextmanager
def own_warnings() -> Iterator[list[str]]:
    """Keeps this thread's warnings from the user's filters, and collects their texts."""
    texts: list[str] = []

    def record(text: str) -> bool:
        texts.append(text)
        return True

    pattern = _Pattern()
    entry, filters = ("ignore", pattern, Warning, None, 0), _filters()
    try:
        pattern.match = record
        filters.insert(0, entry)
        yield texts
    finally:
        del pattern.match
        # Another thread's `catch_warnings` may have put a copy in the list's place.
        for held in (filters, _filters()):
            with contextlib.suppress(ValueError):
                held.remove(entry)


def _filters() -> Any:
    return warnings.filters
