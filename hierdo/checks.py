"""Checks of users' arguments. Each returns the value in the one form that the package uses."""

import cmath
import numbers
from typing import Any

import numpy as np

from .errors import NotFinite


def integer(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether this is a real or complex scalar, of Python or of NumPy."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iufc"
    return isinstance(value, numbers.Complex)


def number(value: Any, name: str) -> float | complex:
    """A finite float, or a complex number if it was given as one."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = complex(value) if np.iscomplexobj(value) else float(value)
    if not cmath.isfinite(result):
        raise NotFinite(f"{name} must be finite, not {value}.")
    return result


def real(value: Any, name: str) -> float:
    """A finite real number."""
    result = number(value, name)
    if isinstance(result, complex):
        raise TypeError(f"{name} must be real, not {value!r}.")
    return result


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """A finite real number above zero, or from zero on."""
    result = real(value, name)
    if result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} must be positive{' or zero' * or_zero}, not {value}.")
    return result


def finite_array(value: Any, name: str) -> np.ndarray:
    """A fresh C-ordered float64 or complex128 copy, free of NaN and inf."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not values of type {array.dtype}.")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    finite = np.isfinite(array)
    if not finite.all():
        index = tuple(int(i) for i in np.argwhere(~finite)[0])
        raise NotFinite(f"{name} must be finite, but is {array[index]} at index {index}.")
    return array


def generator(rng: Any) -> np.random.Generator:
    """The generator for ``rng=``: the caller's own, one from a seed, or a repeatable default."""
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator, not {rng!r}.") from error
