"""Counts the work of the general path's methods, for `explain_path`. Otherwise it is off."""

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Method(NamedTuple):
    """One method's work, added up over a call."""

    name: str
    iterations: int
    factorisations: int
    reason: str  # Why it first ran.


class Journal:
    """The methods in the order in which they first ran. Threads may share one."""

    def __init__(self) -> None:
        self.methods: dict[str, Method] = {}
        self.lock = threading.Lock()


_OPEN: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextlib.contextmanager
def writing_to(journal: Journal | None) -> Iterator[None]:
    token = _OPEN.set(journal)
    try:
        yield
    finally:
        _OPEN.reset(token)


def record(name: str, reason: str, iterations: int = 0, factorisations: int = 0) -> None:
    """Adds to this method's work, if a journal is open."""
    if (journal := _OPEN.get()) is None:
        return
    with journal.lock:
        old = journal.methods.get(name, Method(name, 0, 0, reason))
        journal.methods[name] = old._replace(
            iterations=old.iterations + iterations,
            factorisations=old.factorisations + factorisations,
        )
