"""The base class of the diagnostics' reports, which print as text or, in a notebook, as HTML."""

import html
import math
from typing import Any


class Report:
    """A table with a summary below it.

    A subclass provides `rows`, at least one, and `_summary`. The rows are named tuples of one
    class, whose field names become the table's header.
    """

    rows: tuple[Any, ...]

    def _summary(self) -> str:
        """The report's conclusion, in a sentence or two."""
        raise NotImplementedError

    def _cells(self) -> list[list[str]]:
        """The text of every cell, row by row, with the header first."""
        header = [name.replace("_", " ") for name in self.rows[0]._fields]
        return [header, *([_format(value) for value in row] for row in self.rows)]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, self._summary()])

    def _repr_html_(self) -> str:
        """Jupyter calls this to display the report."""

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        header, *body = self._cells()
        rows = line("th", header) + "".join(line("td", cells) for cells in body)
        summary = "<br>".join(html.escape(self._summary()).splitlines())
        return f"<table>{rows}</table><p>{summary}</p>"


def _format(value: Any) -> str:
    """A cell's text. NaN stands for a figure that is missing, and prints as a dash."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4g}"
    return str(value)
