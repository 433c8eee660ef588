"""Limits of size and rate. docs/scenario.md lists them for users."""

DIMENSION = 64  # states, outputs or inputs
MAX_DELAY = 10_000  # steps
WINDOW = 1_000  # samples in a packet
RETRIES = 100
HORIZON = 250  # inputs in a plan
PLAN_VALUES = 1_000  # that, times the number of inputs
LAG = 100  # steps
MEMORY = 10  # past inputs that the nack estimator keeps apart
EXACT_INPUTS = 16  # of unknown fate, with memory = "exact"
SILENCE = 100_000  # steps between packets
READINGS_PER_STEP = 1_000
LIVE_READINGS_PER_STEP = 100
LINE_BYTES = 2**16
SENSORS = 32
STEP_GAP = 1_000_000  # steps between neighbouring rows of a log, or ahead of the newest estimate
LOG_STEPS = 20_000_000
BUFFER_BYTES = 2**30  # of one estimator
TRACK_BYTES = 4 * 2**30  # of the estimates that a library call returns
MAGNITUDE = 1e100  # a larger value counts as infinite: its square must still fit a float
SHORTEST_STEP = 1e-6  # seconds, the resolution of times on the wire
LONGEST_DURATION = 1e9  # seconds
SLOWEST_SPEED = 1e-3
FASTEST_SPEED = 1e4
SESSIONS = 128  # sensor sessions that an estimator remembers
PROXY_CLIENTS = 256
UDP_PAYLOAD = 65_507  # bytes
TABLE_BYTES = 256 * 2**20
TABLE_FIELDS = 2_000  # names in a file of records
SCENARIO_BYTES = 4 * 2**20
TRACE_PACKETS = 10_000_000
TRACE_REORDERING = 10_000  # packets by which one in a trace may be overtaken
EVENTS = 1_000  # and as many expectations
CASES = 1_000  # variants times points of the sweep
RUNS = 1_000_000  # of all the cases together
