"""Trigonometry and quaternions on vectors of samples. Phases are in turns, not radians."""

import math

import numpy as np

from .runtime.kernel import inlined
from .runtime.simd import Vector, fma, in_numpy, rint, sqrt, where_positive

Quaternion = tuple[Vector, Vector, Vector, Vector]  # w, x, y, z
Triple = tuple[Vector, Vector, Vector]

TAU = math.tau
_TAU_REMAINDER = 2.4492935982947064e-16  # 2π minus its float
_S3, _S5, _S7, _S9, _S11, _S13, _S15, _S17 = (
    (-1) ** k * TAU ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(1, 9)
)
_C2, _C4, _C6, _C8, _C10, _C12, _C14, _C16 = (
    (-1) ** k * TAU ** (2 * k) / math.factorial(2 * k) for k in range(1, 9)
)
_ARCTANGENT = tuple((-1) ** k / (2 * k + 1) / TAU for k in range(6, -1, -1))


@inlined
def cos_sin(turns: Vector) -> tuple[Vector, Vector]:
    """cos and sin of ``2π · turns``, to an ulp, and exact at every quarter turn."""
    reduced = turns - rint(turns)
    quarter = rint(4.0 * reduced)
    x = fma(quarter, -0.25, reduced)
    u = x * x
    odd = fma(fma(fma(_S17, u, _S15), u, _S13), u, _S11)
    odd = fma(fma(fma(fma(odd, u, _S9), u, _S7), u, _S5), u, _S3)
    even = fma(fma(fma(_C16, u, _C14), u, _C12), u, _C10)
    even = fma(fma(fma(fma(even, u, _C8), u, _C6), u, _C4), u, _C2)
    sine = fma(TAU, x, x * fma(odd, u, _TAU_REMAINDER))
    cosine = fma(even, u, 1.0)
    quarter_cosine = 1.0 - abs(quarter)
    return turned(cosine, sine, quarter_cosine, fma(quarter, quarter_cosine, quarter))


@in_numpy(lambda angle: (np.cos(angle), np.sin(angle)))
def cos_sin_of(angle: Vector) -> tuple[Vector, Vector]:
    """Of an angle in rad."""
    return cos_sin(angle * (1 / TAU))


@inlined
def polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """With the highest power first."""
    value = fma(coefficients[0], x, coefficients[1])
    for index in range(2, len(coefficients)):
        value = fma(value, x, coefficients[index])
    return value


@inlined
def turned(a: Vector, b: Vector, cosine: Vector, sine: Vector) -> tuple[Vector, Vector]:
    """``(a, b)`` rotated from a towards b: (z, x) about y, (y, z) about x, (x, y) about z."""
    return fma(cosine, a, -(sine * b)), fma(cosine, b, sine * a)


@inlined
def angle_of(x: Vector, y: Vector) -> Vector:
    """Of the point (x, y) in turns, from -1/4 to 3/4: a guess within 0.08 rad, and the rest."""
    share = 0.25 * y / (abs(x) + abs(y))
    guess = where_positive(x, share, 0.5 - share)
    cosine, sine = cos_sin(guess)
    x, y = turned(x, y, cosine, -sine)
    tangent = y / x
    return fma(tangent, polynomial(_ARCTANGENT, tangent * tangent), guess)


@inlined
def fraction_of(count: Vector, tune: Vector) -> Vector:
    """``count · tune`` minus the nearest integer, from the exact product."""
    remainder = fma(count, tune, -rint(count * tune))
    return remainder - rint(remainder)


@inlined
def product(later: Quaternion, earlier: Quaternion) -> Quaternion:
    """The rotation ``earlier`` followed by ``later``."""
    a, b, c, d = later
    w, x, y, z = earlier
    return (
        fma(a, w, -fma(b, x, fma(c, y, d * z))),
        fma(a, x, fma(b, w, fma(c, z, -(d * y)))),
        fma(a, y, fma(c, w, fma(d, x, -(b * z)))),
        fma(a, z, fma(d, w, fma(b, y, -(c * x)))),
    )


@inlined
def renormalised(rotation: Quaternion) -> Quaternion:
    """One Newton step to unit length, which is all that rounding ever needs."""
    w, x, y, z = rotation
    scale = fma(-0.5, fma(w, w, fma(x, x, fma(y, y, z * z))), 1.5)
    return w * scale, x * scale, y * scale, z * scale


@inlined
def rotated(rotation: Quaternion, x: Vector, y: Vector, z: Vector) -> tuple[Vector, Vector, Vector]:
    """The vector (x, y, z) after a rotation."""
    w, a, b, c = rotation
    p, q, r = 2.0 * fma(b, z, -(c * y)), 2.0 * fma(c, x, -(a * z)), 2.0 * fma(a, y, -(b * x))
    return (
        x + fma(w, p, fma(b, r, -(c * q))),
        y + fma(w, q, fma(c, p, -(a * r))),
        z + fma(w, r, fma(a, q, -(b * p))),
    )


@inlined
def quaternion_of(x: Vector, y: Vector, z: Vector) -> tuple[Quaternion, Vector]:
    """The rotation about the vector (x, y, z) by its length, and that length."""
    angle = sqrt(fma(x, x, fma(y, y, z * z)))
    cosine, sine = cos_sin(angle * (0.5 / TAU))
    scale = where_positive(angle, sine / angle, 0.5)
    return (cosine, scale * x, scale * y, scale * z), angle


# These work on numbers and on NumPy's arrays too.


@inlined
def cross(a: Triple, b: Triple) -> Triple:
    """``a × b``."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def dot(a: Triple, b: Triple) -> Vector:
    """``a · b``."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def scaled(factor: Vector, vector: Triple) -> Triple:
    """``factor · vector``."""
    return factor * vector[0], factor * vector[1], factor * vector[2]


@inlined
def added(a: Triple, b: Triple) -> Triple:
    """``a + b``."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]
