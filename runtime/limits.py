"""Limits of size and rate. docs/scenario.md lists them for users."""

DIMENSION = 64  # states, outputs or inputs
MAX_DELAY = 10_000  # steps
READINGS_PER_STEP = 1_000
STEP_GAP = 1_000_000  # steps between neighbouring rows of a log, or ahead of the newest estimate
MAGNITUDE = 1e100  # a larger value counts as infinite: its square must still fit a float
SHORTEST_STEP = 1e-6  # seconds, the resolution of times on the wire
LONGEST_DURATION = 1e9  # seconds
SLOWEST_SPEED = 1e-3
FASTEST_SPEED = 1e4
SESSIONS = 64  # sensor sessions that an estimator remembers
PROXY_CLIENTS = 256
UDP_PAYLOAD = 65_507  # bytes
TABLE_BYTES = 256 * 2**20
SCENARIO_BYTES = 4 * 2**20
