"""Reading the file that a Flower config names."""

from collections.abc import Mapping
from typing import Any

from flower_cp.errors import InputError
from flower_cp.tables.reader import read_table
from flower_cp.tables.table import Table

KEYS = (
    *("column", "count-column", "user-column", "time-column"),
    *("period", "date-order", "thousands", "encoding"),
)


def read_configured(config: Mapping[str, object]) -> Table:
    """Read the file under "data", with the options under ``KEYS``. "" is unset."""
    if not config.get("data"):
        raise InputError("The config names no file: set data to its absolute path.")
    options: dict[str, Any] = {
        key.replace("-", "_"): str(config[key]) for key in KEYS if config.get(key)
    }
    return read_table(str(config["data"]), blank_overlong=True, **options)
