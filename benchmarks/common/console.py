"""A command's options, and its output as tables and plots."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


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


def print_header(header: Sequence[str]) -> None:
    """Begins a table whose rows are printed as they come."""
    print_row(header)
    print_row(["---"] * len(header))


def print_row(row: Sequence[Any]) -> None:
    print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)
