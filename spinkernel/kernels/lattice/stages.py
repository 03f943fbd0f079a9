"""The table that the closed-orbit kernel reads: one row a stage, in the order of the beam.

A stage is an ideal element in its own frame, and the rigid motion of that frame. Strengths are
integrals over the length with MAD-X's signs, so a positive ``ANGLE`` bends towards -x.
"""

# Kinds of stage
DRIFT, MONITOR, ROTATION, THIN_SOLENOID = range(4)  # these leave the orbit alone
LENS, EDGE, FIELD, SOLENOID, THIN_BEND = range(4, 9)
QUADRUPOLE, BEND, ELECTRIC = range(9, 12)  # these are crossed in slices

# Flags
MOVED = 1  # its frame is not the design's
FRINGE = 2  # its ends have their longitudinal field
TABLED = 4  # it has a JUMP or a HIDDEN
IDLE = 8  # it acts as a drift
LAST = 16  # of its element
VARIES = 32  # from sample to sample
RESTART = 64  # JUMP replaces the orbit, to probe each stage by itself
MIRRORED = 128  # the beam goes against its table: HIDDEN comes first, and JUMP last
LEANING = 256  # its frame's z is not the design's

# Columns
KIND, FLAGS, GAP = range(3)  # GAP: the free space in front
LENGTH, ANGLE, TILT = range(3, 6)
LRAD = 6  # of the field that a thin stage stands for
DX, DY, DS, ROLL, PITCH, YAW, ERROR = range(7, 14)
KICK_X, KICK_Y, PUSH_X, PUSH_Y = range(14, 18)  # deflections by B and by E
K2, K2S, K3, K3S = range(18, 22)
JUMP, HIDDEN = 22, 26  # four each: what a table's orbit gains in front of a stage, and within it
K0, K1, K1S = range(30, 33)
E0, E1, INDEX = range(33, 36)  # the bending and the focusing by E
TWIST = 36  # of the velocity about z in a solenoid
FACE, SOFTNESS, FACE_CURVE = 37, 39, 41  # two each; SOFTNESS is 2·FINT·HGAP
TURN = 43  # three: what only the spin feels
COLUMNS = 46

# Columns of the last row, which is the beam. The changes are relative ones of its deflections.
ANOMALY, GAMMA, BETA, B_CHANGE, E_CHANGE, ETA = range(3, 9)

# Columns of the integer codes, after KIND and FLAGS: a monitor's readings or a steerer's kicks
CHANNEL_X, CHANNEL_Y = 2, 3

# Rows of what the kernel finds, one column a sample
START = 0  # four: x, px, y, py
SPIN = 4  # six: the turn's quaternion, the sum of its angles, and the error of its tilt
TRACES, FIRST_TRACES = 10, 13  # three each: of both planes, and the coupling's determinant
REACH, FIRST_REACH, MISS, CROSSINGS = 16, 18, 20, 22  # two each
DELAY = 24  # m: how much longer than the design's the turn takes, at the design's speed
KICKS = 25  # one for each channel of the correction

# What the kernel is asked for
SOLVE, FOLLOW_SPIN, COUNT_TURNS, RECORD = 1, 2, 4, 8
RECORDED = 8  # behind each stage: the orbit, and the spin's quaternion so far
