"""Checks and times jax-dqp on JAX's default back end. Paste the output into a bug report."""

import argparse
import faulthandler
import importlib.metadata
import platform
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

import jax_dqp
from benchmarks.accelerator import checks, timings
from benchmarks.common.console import print_header, print_row

# On an accelerator no row is begun after the first of these seconds. At the second, a row that has
# hung ends the run, with the stack of each thread.
LAST_START, LAST_SECOND = 400, 475


def describe_machine() -> str:
    device = jax.devices()[0]
    packages = "jax", "jaxlib", "numpy", "scipy", "daqp", "piqp"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    driver = " ".join(device.client.platform_version.split())
    return (
        f"{device.device_kind} ({device.platform}, {driver}), on {platform.platform()}\n"
        f"jax-dqp {jax_dqp.__version__}, Python {platform.python_version()}, {versions}\n"
    )


def run_table(
    header: Sequence[str], rows: Mapping[str, Callable[[], Sequence[Any]]], deadline: float
) -> int:
    """Prints each row as it finishes, and gives the number that failed."""
    failures = 0
    print_header([*header, "s", "result"])
    for name, row in rows.items():
        start, cells, result = time.perf_counter(), [None] * (len(header) - 1), "ok"
        try:
            if start < deadline:
                cells = list(row())
            else:
                result = "not run, for lack of time"
        except Exception as error:  # One failure must not hide the others.
            failures += 1
            result = " ".join(f"FAILED: {type(error).__name__}: {error}".split())[:400]
        print_row([name, *cells, time.perf_counter() - start, result.replace("|", "/")])
    print(flush=True)
    return failures


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--full", action="store_true", help="all rows, in eight minutes on a GPU")
    parser.add_argument("names", nargs="*", help="run only rows whose names have one of these")
    options = parser.parse_args(arguments)
    deadline = float("inf")
    if jax.default_backend() != "cpu":
        deadline = time.perf_counter() + LAST_START
        faulthandler.dump_traceback_later(LAST_SECOND, exit=True)
    tables = [
        (header, {x: row for x, row in rows.items() if any(y in x for y in options.names or [""])})
        for header, rows in (
            (checks.HEADER, checks.rows(options.full)),
            (timings.HEADER, timings.rows(options.full)),
        )
    ]
    if not any(rows for _, rows in tables):
        parser.error(f"no row has {options.names} in its name")
    print(describe_machine(), flush=True)
    failures = sum(run_table(header, rows, deadline) for header, rows in tables if rows)
    print(f"{failures} failed." if failures else "None failed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
