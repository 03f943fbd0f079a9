"""What the lattice's kernels are asked for, and the rows of what they find, one column a sample."""

# Requests to the closed-orbit kernel
SOLVE = 1
MATRIX = 2  # of one turn, with the cavities off
ORDERS = 1024  # the traces with and without the third order, if the orbit is not small
PROBE = 512  # nothing but one turn of given particles, with the cavities off

# A request to both kernels
NO_ROOM = 2048  # the ring is too large to keep its prepared stages, so each turn prepares them anew

# Requests to a turn
SPIN = 4
RECORD = 8  # write the trail
COUNT_CROSSINGS = 16  # of the second and the third particle, about the first
WATCH = 32  # how far the first particle goes, and what the monitors read
CAVITIES = 64  # are on
ONE_MOMENTUM = 128  # every particle has the δ that the stages were prepared for
ROUGH = 256  # leave out the time, and most terms of third order

# Rows of what is found
START = 0  # six: x, its slope, y, its slope, ζ and δ
QUATERNION = 6  # four: the spin's rotation in one turn
ANGLES, TILT_ERROR = 10, 11  # the sum of the turn's rotation angles; the error of its tilt
TRACES, FIRST_TRACES = 12, 15  # three each: of both planes, and the coupling's determinant
REACH, FIRST_REACH, MISS, CROSSINGS = 18, 20, 22, 24  # two each, for the planes
DELAY = 26  # m: how much longer than the design's the turn takes, at the design's speed
SLIP = 27  # m: its change with δ. It is only found where a cavity is on, and its sign sets that
FOCUS = 28  # 1/m: how much δ the cavities give in a turn for each metre of ζ
BLAMED = 29  # where a correction has failed: one more than the channel at fault
ORDER_TRACES = 30  # twice three, like TRACES: with the third order, and without
KICKS = 36  # one for each channel of the correction

SMALL_ORBIT = 5e-4  # rad: the third order of a smaller reach moves no tune by much
PROBED = 13  # rows of a probe: the six of START, its quaternion, and three more of `particles`

# The trail has these rows for each stage, and for each particle there
RECORDED = 10  # with spin: the six coordinates of START, and the quaternion so far
RECORDED_ORBIT = 5  # without: the first five of those
# Then come the two counts of crossings so far.
