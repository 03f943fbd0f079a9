"""The rows of a stage's coefficients. ``preparing`` fills them, for a vector of samples."""

import math

from . import stages as col

ZERO = col.KIND  # among a stage's settings, a row where none stands
GAUSS_NODE = 0.5 - 0.5 / math.sqrt(3)

# Of every stage. Fields have their errors, and are for the design momentum.
LENGTH, ANGLE, LRAD = range(3)
SCALE = 3  # 1 + field_error
FIELD = 4  # the integral of a bend's uniform field, or a solenoid's twist
KICK = 5  # two: deflections by B; a monitor's offsets
POLES = 7  # six: normal and skew, from the quadrupole to the octupole, over their factorials

# Of a thick magnet. A plain one is a pure quadrupole or a uniform field, with a map in closed form.
PLAIN, SLICES, STEP, GRADIENT, CURVATURE = range(13, 18)
LENS_SHAPE = 18  # two
FIELD_PER_METRE, RADIUS, OVERBEND = range(20, 23)  # k0, 1/k0 and k0 − 1/ρ

# Of the thin ones, in the same rows
PUSH = 13  # two: deflections by E; a thin bend's forcing and focusing; a solenoid's tilt
TURN = 15  # three: what only the spin feels
VOLTAGE, WAVE_NUMBER = 13, 14  # the latter in turns of the RF for each metre of ζ

FLOWS = 23  # the coefficients that depend on δ, for that of the closed orbit
ENTER, LEAVE = 55, 71  # frames: a matrix, a shift and a quaternion
SHIFT, QUATERNION = 9, 12
FACES, FACE_ROWS = 87, 8  # two of them
ARCS, ARC_ROWS = 103, 9  # three: a uniform bend from face to face, and the wedge at each face
SECTOR = 130  # a fourth arc: from the design's plane at the entry to that at the exit
JUMP, HIDDEN = 139, 143
POTENTIAL = 147  # five: qV/pv in powers of x, x², y², x³ and x·y², over their factorials
STRIDE = 153

# Within a face. Its softness takes SOFT_CONSTANT + SOFT_SLOPE·tan(angle) from its focusing.
COSINE, SINE, SECANT, TANGENT, SOFT, SOFT_CONSTANT, SOFT_SLOPE, SEXTUPOLE = range(8)

# Within an arc. It ends on a plane that is turned against the one where it starts. DEPTH and
# SIDEWAYS lead from start to end, across that last plane and along it. The beam meets both planes
# at an angle.
COS_TURN, SIN_TURN, DEPTH, SIDEWAYS, ARC_LENGTH, COS_START, SIN_START, COS_END, SIN_END = range(9)

# Within FLOWS. A flow is cos, sin and focusing for each plane, then what the forcing adds to x and
# to its slope, and the integral of that x.
OUTER, INNER = 0, 9  # from an end to its Gauss node, and between the nodes
FOCUSING = 18  # two
FORCING, LENGTHENING = 20, 21  # x″ for δ and field errors; the time for each metre of ∫x ds
CUBIC, CUBIC_TIME = 22, 27  # five each, for a node: of x·p², x², y², x³ and x·y²
