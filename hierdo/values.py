"""What trees, bases and spaces have in common: they are immutable and equal when built alike."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np


def read_only(array: np.ndarray) -> np.ndarray:
    """The same array, locked against writing."""
    array.flags.writeable = False
    return array


class Value:
    """An object that compares and hashes by its ``_key``, and pickles without its caches.

    The attributes named in ``_fixed`` cannot change once the key has been taken. Until then they
    can, so that a user's subclass may set itself up in any order.
    """

    _fixed: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # @dataclass replaces these two unless the class itself holds them, and its versions
        # can neither hash nor compare arrays.
        if "__eq__" not in vars(cls):
            for name in ("__eq__", "__hash__"):
                setattr(cls, name, getattr(cls, name))

    def _identity(self) -> Hashable:
        """What equal values share. Raises if the object is malformed."""
        return id(self)

    @cached_property
    def _key(self) -> Hashable:
        return self._identity()

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def _seal(self) -> None:
        """Check the object, and forbid changes from now on."""
        _ = self._key

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value):
            return NotImplemented
        return self is other or self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and "_key" in vars(self):
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot be changed; build another {kind}.")
        object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        state: Any = object.__getstate__(self) or {}
        if isinstance(state, tuple):  # a subclass with __slots__
            state = (state[0] or {}) | state[1]
        return {
            name: value
            for name, value in state.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name in self._fixed and isinstance(value, np.ndarray):
                value = read_only(value.view())
            object.__setattr__(self, name, value)
