"""Checks and times jax-dqp on JAX's default back end. Paste the output into a bug report."""

import argparse
import faulthandler
import importlib.metadata
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from benchmarks.accelerator import checks, timings
from benchmarks.common.console import print_header, print_row

# On an accelerator no row is begun after the first of these seconds. At the second, a row that has
# hung ends the run, with the stack of each thread.
LAST_START, LAST_SECOND = 430, 475
PACKAGES = "jax", "numpy", "scipy", "daqp", "piqp", "qpax"  # With JAX's plugins, and this library.


def describe_machine() -> str:
    device, installed = jax.devices()[0], importlib.metadata.distributions()
    versions = sorted({f"{x.name} {x.version}" for x in installed if x.name.startswith(PACKAGES)})
    settings = [f"{x}={value}" for x, value in os.environ.items() if x.startswith(("XLA_", "JAX_"))]
    driver = " ".join(device.client.platform_version.split())
    return (
        f"Device: {device.device_kind} ({driver}), on {platform.platform()}\n"
        f"Versions: Python {platform.python_version()}, {', '.join(versions)}\n"
        f"Settings: {', '.join(settings) or 'the defaults'}\n"
        f"Errors allowed: {checks.TOLERANCES}\n"
    )


def run_table(
    header: Sequence[str], rows: Mapping[str, Callable[[], Sequence[Any]]], deadline: float
) -> int:
    """Prints each row as it finishes, and gives the number that did not pass."""
    failures = 0
    print_header([*header, "s", "result"])
    for name, row in rows.items():
        start, cells, result = time.perf_counter(), [None] * (len(header) - 1), "ok"
        try:
            if start < deadline:
                cells = list(row())
            else:
                result = "NOT RUN, for lack of time: run it by name"
        except AssertionError as error:
            result = f"FAILED: {error}"
        except Exception as error:  # One failure must not hide the others.
            traceback.print_exc()
            result = f"FAILED: {type(error).__name__}: {str(error)[-300:]}"
        failures += result != "ok"
        print_row(
            [name, *cells, time.perf_counter() - start, " ".join(result.replace("|", "/").split())]
        )
    print(flush=True)
    return failures


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--full", action="store_true", help="all rows, in eight minutes on a GPU")
    parser.add_argument("names", nargs="*", help="run only rows whose names have one of these")
    options = parser.parse_args(arguments)
    tables = [(module.HEADER, module.rows(options.full)) for module in (checks, timings)]
    names = [name for _, rows in tables for name in rows]
    for part in options.names:
        if not any(part in name for name in names):
            parser.error(f"no row has {part!r}. These are its rows, and --full has most: {names}")

    on_cpu, deadline, failures = jax.default_backend() == "cpu", float("inf"), 0
    if not on_cpu:
        deadline = time.perf_counter() + LAST_START
        faulthandler.dump_traceback_later(LAST_SECOND, exit=True, file=sys.__stderr__)
    print(describe_machine(), flush=True)
    for header, rows in tables:
        if rows := {
            x: row for x, row in rows.items() if any(y in x for y in options.names or [""])
        }:
            failures += run_table(header, rows, deadline)
    if not on_cpu:
        faulthandler.cancel_dump_traceback_later()
    print(f"{failures} did not pass." if failures else "All passed.")
    if on_cpu:
        print("JAX's default back end is the CPU, so no accelerator was checked.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
