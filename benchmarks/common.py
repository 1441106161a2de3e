"""What the benchmarks share: the data folder, tables, timing and time limits."""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax

DATA_SETTING = "JAX_DQP_DATA"


def data_folder(name: str) -> Path | None:
    """A subfolder of the public data, if the setting points to one."""
    root = os.environ.get(DATA_SETTING)
    return Path(root, name) if root and Path(root, name).is_dir() else None


def require_data(name: str) -> Path:
    folder = data_folder(name)
    if folder is None:
        raise SystemExit(
            f"Set {DATA_SETTING} to a folder holding {name}/; see docs/performance.md."
        )
    return folder


def parser(description: str | None) -> argparse.ArgumentParser:
    """With the options that every experiment has."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--full", action="store_true", help="the full setting, not the quick one")
    result.add_argument("--out", type=Path, default=Path("results"), help="the folder for plots")
    return result


def save_plot(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"Wrote {folder / name}.png")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, ready for the docs."""
    cells = [[_cell(value) for value in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)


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
