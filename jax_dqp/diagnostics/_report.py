"""A table that prints as text in a terminal and as HTML in a notebook."""

import html
import math
from typing import Any


class Report:
    """Subclasses hold `rows` of named tuples, and say what they add up to."""

    rows: tuple[Any, ...]

    def _summary(self) -> str:
        raise NotImplementedError

    def _cells(self) -> list[list[str]]:
        header = [name.replace("_", " ") for name in self.rows[0]._fields]
        return [header, *([_format(value) for value in row] for row in self.rows)]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, self._summary()])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        header, *body = self._cells()
        rows = line("th", header) + "".join(line("td", cells) for cells in body)
        return f"<table>{rows}</table><p>{html.escape(self._summary())}</p>"


def _format(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4g}"
    return str(value)
