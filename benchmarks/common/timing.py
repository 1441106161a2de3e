"""Times a call, or runs it in a child process that is stopped at a time limit."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any

import jax


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Seconds, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def isolated(time_limit: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` from a process of its own, or a string that says why there is none."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        receiver.recv()  # Start-up does not count against the limit.
        return receiver.recv() if receiver.poll(time_limit) else "time limit"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()
        receiver.close()


def _serve(sender: Connection, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
    jax.config.update("jax_enable_x64", True)
    sender.send(None)
    try:
        sender.send(function(*arguments))
    except Exception as error:
        sender.send(f"failed: {type(error).__name__}")
