"""The spin of a beam that the filter drives, in closed form, with decay and detuning.

In the frame that turns with the RF, let y be the vertical polarisation, u the in-plane part that
the filter turns into y, and v the rest. With the driven rate Ω, the decay Γ and the detuning δ,

    y' = Ω u,    u' = −Ω y − Γ u + δ v,    v' = −δ u − Γ v.

Only the in-plane part decays, so on resonance y swings at √(Ω² − Γ²/4), and not at Ω.

``time`` has one row a fill. ``square`` is Ω² as a column, and ``decay`` is a number or a column.
"""

from typing import Any

import numpy as np

from ...kernels.arrays import Floats


def swing_shapes(square: Floats, decay: Any, detuning: float, time: Floats) -> list[Floats]:
    """With a constant, these curves make up y from any initial spin."""
    if not detuning:
        return [*_damped(square - decay**2 / 4, decay / 2, time)]
    root, half, squared = _factors(square, decay, detuning)
    root = np.where(root, root, 1e-100)
    return [*_damped(squared, half, time), np.expm1(root * time) / root]


def vertical(square: Floats, decay: Any, detuning: float, time: Floats) -> tuple[Floats, Any]:
    """y of a spin that starts in the plane, for each unit of Ω·u and of Ω·v at the start."""
    if not detuning:
        return _damped(square - decay**2 / 4, decay / 2, time)[1], 0.0
    response, once, _ = _response(square, decay, detuning, time)
    return once + decay * response, detuning * response


def spin(
    along: Floats, across: Floats, decay: Any, detuning: float, time: Floats
) -> tuple[Floats, Floats]:
    """y and √(u² + v²) of a unit spin, which starts with Ω·u = ``along`` and Ω·v = ``across``."""
    along = np.where(
        np.abs(along) > 1e-100, along, 1e-100
    )  # a spin that is not driven needs a direction too
    square = along * along + across * across
    if not detuning:
        cosine, sine = _damped(square - decay**2 / 4, decay / 2, time)
        y, u, v = along * sine, along * (cosine - decay / 2 * sine), across * np.exp(-decay * time)
    else:
        response, once, twice = _response(square, decay, detuning, time)
        y = along * (once + decay * response) + across * detuning * response
        u = along * (twice + decay * once) + across * detuning * once
        v = across * (twice + decay * once + square * response) - along * detuning * once
    return y, np.sqrt((u * u + v * v) / square)


def _damped(squared: Floats, rate: Any, time: Floats) -> tuple[Floats, Floats]:
    """exp(−rate·t) times cos ωt and times sin(ωt)/ω, where ω² = ``squared`` may be negative."""
    frequency = np.sqrt(np.maximum(np.abs(squared), 1e-100))
    angle, envelope = frequency * time, np.exp(-rate * time)
    cosine, sine = envelope * np.cos(angle), envelope * np.sin(angle)
    if (slow := squared[:, 0] < 0).any():
        growing = np.exp((frequency - rate)[slow] * time[slow])
        sine[slow] = -growing * np.expm1(-2 * angle[slow]) / 2
        cosine[slow] = growing - sine[slow]
    return cosine, sine / frequency


def _factors(square: Floats, decay: Any, detuning: float) -> tuple[Any, Floats, Floats]:
    """r, g and ω², for which the motion's polynomial is (λ − r)((λ + g)² + ω²)."""
    linear = decay**2 + detuning**2 + square
    companion = np.zeros((len(square), 3, 3))
    companion[:, 0] = -np.hstack(np.broadcast_arrays(2 * decay, linear, square * decay))
    companion[:, 1, 0] = companion[:, 2, 1] = 1.0
    roots = np.linalg.eigvals(companion)
    # Of three real roots take the one that is farthest from the others, where no digits are lost.
    steepness = np.abs((3 * roots + 4 * decay) * roots + linear) * (roots.imag == 0)
    root = np.take_along_axis(roots.real, steepness.argmax(axis=1)[:, None], 1)
    half = decay + root / 2
    return root, half, linear + 2 * half * root - half * half


def _response(square: Floats, decay: Any, detuning: float, time: Floats) -> list[Floats]:
    """The solution that starts with the derivatives 0, 0 and 1, and its first two derivatives."""
    root, half, squared = _factors(square, decay, detuning)
    (cosine, sine), plain = _damped(squared, half, time), np.exp(root * time)
    size = 1 / ((root + half) ** 2 + squared)
    found, a, b, c = [], size, -size, -(root + half) * size
    for _ in range(3):
        found.append(a * plain + b * cosine + c * sine)
        a, b, c = root * a, c - half * b, -squared * b - half * c
    return found
