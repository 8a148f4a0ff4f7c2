"""What is asked of a sensor's reading that consists of a stamp and single numbers."""

from numbers import Integral, Real
from typing import Any

from steam_dicp_ros.errors import InputError


def require_plain_numbers(reading: Any) -> None:
    """Turn the fields of a frozen dataclass into Python's own numbers, or raise `InputError`."""
    for name, value in vars(reading).items():
        is_whole = name in ("stamp_ns", "status")
        if type(value) is not (int if is_whole else float):
            if not isinstance(value, Integral if is_whole else Real):
                raise InputError(f"{name} must be {'an integer' if is_whole else 'a number'}, not {value!r}")
            object.__setattr__(reading, name, int(value) if isinstance(value, Integral) and is_whole else float(value))
