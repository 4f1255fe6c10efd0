"""Type variables, for functions that hand on whatever they are given."""

from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")
