"""The Vlasov-Poisson system, whose field is an operator that the library knows nothing of."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import hierdo as hd

from .problem import Problem, size

# The least damped root of the dispersion relation at wavenumber 1/2.
_RATE, _FREQUENCY = 0.153359, 1.415662
# By this time the other roots have died out.
_SETTLED = 6.0


def landau(
    k: int = 1, *, n: int = 16, n_velocity: int = 64, reach: float = 7.0, force_tol: float = 1e-6
) -> Problem:
    """Landau damping of a plasma wave, in ``k`` space and ``k`` velocity variables.

    The variables are ``x0, v0, x1, v1, ...``, with velocities within ``reach`` of zero. The error
    is that of the wave's decay rate and frequency, fitted to evenly spaced outputs. The electric
    force, which is a few hundredths of the solution at most, is rounded to ``force_tol`` of itself.
    """
    position, velocity = hd.Fourier(n, (0, 4 * math.pi)), hd.Fourier(n_velocity, (-reach, reach))
    space = hd.Space([position, velocity] * size(k, "k"))
    maxwellian = np.exp(-(velocity.nodes**2) / 2) / math.sqrt(2 * math.pi)
    rest = hd.product(space, [1.0, maxwellian] * k)
    ripple = 1 + 0.01 * hd.SeparableOperator(hd.Multiply(2 * j, _wave) for j in range(k))
    streaming = sum(-hd.Coordinate(2 * j + 1) @ hd.Derivative(2 * j) for j in range(k))
    return Problem(
        f"landau({k})",
        streaming + _ElectricForce(force_tol),
        ripple(rest),
        (0.0, 20.0),
        {"t_eval": tuple(np.linspace(0, 20, 41).tolist())},
        _quantities=_wave_errors,
    )


def _wave(x: np.ndarray) -> np.ndarray:
    return np.cos(x / 2)


class _ElectricForce(hd.Operator):
    """``-E . grad_v f``, where ``E`` has no curl and ``div E`` is the density less its mean."""

    def __init__(self, tol: float) -> None:
        self.tol = tol

    def apply(self, t: float, u: hd.TensorFunction) -> hd.TensorFunction:
        positions = range(0, u.space.d, 2)
        density = u.marginal(positions)
        bases: Any = density.space.bases
        waves = np.ix_(*(basis.wavenumbers for basis in bases))
        squares = sum(wave**2 for wave in waves)
        potential = np.fft.fftn(density.full()) / np.where(squares > 0, squares, np.inf)
        velocity: list[Any] = [0] * u.space.d
        for j, wave in zip(positions, waves, strict=True):
            field = hd.approximate(
                np.fft.ifftn(-1j * wave * potential).real, density.space, self.tol
            )
            velocity[j + 1] = _same_at_all_velocities(field, u.space)
        return hd.Equation(hd.Advection(velocity), u.space)(t, u, self.tol)


def _same_at_all_velocities(field: hd.TreeTensor, space: hd.Space) -> hd.TreeTensor:
    cores = []
    for core, n in zip(field.to_cores(), space.shape[1::2], strict=True):
        cores += [core, np.eye(core.shape[2])[:, None, :].repeat(n, axis=1)]
    return hd.from_cores(space, cores)


def _wave_errors(times: Sequence[float], tensors: Sequence[Any]) -> dict[str, float]:
    late = [(t, u) for t, u in zip(times, tensors, strict=True) if t >= _SETTLED]
    gaps = np.diff([t for t, _ in late])
    if gaps.size < 4 or np.ptp(gaps) > 1e-9 or gaps[0] > 1:
        raise ValueError(
            f"solution needs five or more evenly spaced outputs from t = {_SETTLED:g} on, at most "
            "1 apart, to give a rate and a frequency. Keep the problem's own t_eval."
        )
    # Prony's fit: samples of a damped wave obey a recurrence, whose roots give its exponents.
    amplitude = np.array([np.fft.rfft(u.marginal([0]).full())[1].real for _, u in late])
    history = np.column_stack([amplitude[1:-1], amplitude[:-2]])
    recurrence = np.linalg.lstsq(history, amplitude[2:], rcond=None)[0]
    exponent = np.log(complex(np.roots([1, *-recurrence])[0])) / gaps[0]
    return {
        "decay rate": float(abs(-exponent.real / _RATE - 1)),
        "frequency": float(abs(abs(exponent.imag) / _FREQUENCY - 1)),
    }
