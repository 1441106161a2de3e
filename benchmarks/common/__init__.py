"""What the commands share: the data folder, options, tables, timing and time limits."""

from benchmarks.common.console import parser, print_table, save_plot
from benchmarks.common.data import DATA_SETTING, data_folder, require_data
from benchmarks.common.timing import isolated, timed

__all__ = [
    "DATA_SETTING",
    "data_folder",
    "isolated",
    "parser",
    "print_table",
    "require_data",
    "save_plot",
    "timed",
]
