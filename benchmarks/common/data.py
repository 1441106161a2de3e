"""Finds the public data sets, in the folder that an environment variable names."""

import os
from pathlib import Path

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
