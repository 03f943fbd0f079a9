"""The table of a ring: one row a stage, in the order of the beam, and a last row for the beam.

A stage is an ideal element in its own frame, and the rigid motion of that frame. Strengths are
integrals over the length with MAD-X's signs, so a positive ``ANGLE`` bends towards -x.
"""

# Kinds of stage
DRIFT, MONITOR, ROTATION, THIN_SOLENOID, CAVITY = range(5)  # these have no frame of their own
LENS, EDGE, FIELD, SOLENOID, THIN_BEND = range(5, 10)
QUADRUPOLE, BEND, ELECTRIC = range(10, 13)  # these may be crossed in slices

# Flags
MOVED = 1  # its frame is not the design's
FRINGE = 2  # its ends have their longitudinal field
TABLED = 4  # it has a JUMP or a HIDDEN
IDLE = 8  # it acts as a drift
LAST = 16  # of its element
VARIES = 32  # from sample to sample, in more than where it stands
RESTART = 64  # JUMP replaces the orbit, to probe each stage by itself
MIRRORED = 128  # the beam goes against its table: HIDDEN comes first, and JUMP last
LEANING = 256  # its frame's z is not the design's
STEERS = 512  # a correction adds to its kicks
PLACE_VARIES = 1024  # so that its frames need preparing for each sample, but perhaps nothing else

# Columns
KIND, FLAGS, GAP = range(3)  # GAP: the free space in front
LENGTH, ANGLE, TILT = range(3, 6)
LRAD = 6  # of the field that a thin stage stands for
DX, DY, DS, ROLL, PITCH, YAW, ERROR = range(7, 14)
KICK_X, KICK_Y, PUSH_X, PUSH_Y = range(14, 18)  # deflections by B and by E
K2, K2S, K3, K3S = range(18, 22)
JUMP, HIDDEN = 22, 26  # four each: what a table's orbit gains in front of a stage, and within it
K0_EXCESS = 30  # what a table's bend has beyond the design's field
K0, K1, K1S = range(31, 34)
E0, E1, INDEX = range(34, 37)  # the bending and the focusing by E
TWIST = 37  # of the velocity about z in a solenoid
FACE, SOFTNESS, FACE_CURVE = 38, 40, 42  # two each; SOFTNESS is 2·FINT·HGAP
VOLTAGE, HARMONIC = 44, 45  # of a cavity; the voltage is over the design's pc/q
TURN = 46  # three: what only the spin feels
COLUMNS = 49

# Columns of the last row. OFFSET is the closed orbit's δ where no cavity is on.
ANOMALY, GAMMA, BETA, OFFSET, CIRCUMFERENCE, ETA = range(3, 9)

# Columns of the integer codes, after KIND and FLAGS: a monitor's readings or a steerer's kicks
CHANNEL_X, CHANNEL_Y = 2, 3
