"""Every timer and threshold of the protocol, each with its reason."""

from dataclasses import dataclass
from functools import cached_property

# Acknowledgements wait this long for a datagram that goes the same way.
MIN_ACK_DELAY_S = 0.010
# Until a link loses a datagram, they and repeats wait so many times longer: most are then saved.
LOSSLESS_PATIENCE = 4
# uvloop's clock has whole milliseconds, so shorter round trips cannot be measured.
MIN_RTT_S = 0.002
PACE_RTTS = 0.45  # between computations: just under one link delay, in which news cannot return
MAX_PACE_S = 0.050  # bounds that pause on very slow links
MAX_BACKOFF = 8  # timeouts between repeats: a link that recovers must not wait long
MAX_FLIGHTS = 16  # unacknowledged datagrams remembered; later ones are merged, which only resends
REPLAY_WINDOW = 64  # counters: far more than a link reorders
MAX_ANSWERS = 4  # between two polls, so that replayed OPENs cost little

# Min-sum's pull, in units of local cost. A stronger one agrees sooner, on a worse flow.
FIRST_PULL = 0.25
PULL_GROWTH = 1.04  # a round
MAX_PULL = 1.33
IMMOVABLE_PULL = 1e4  # on a link whose other end has finished
SPARE_GRAINS = 3  # that a message offers beyond its flow: more make it longer, and are rarely used
RESOLUTION = 1 / 64  # of slopes, in units of local cost: most then take one byte
# At high rates the penalty is smooth, and only a pull that grows with distance stops the swings.
SPRING = 1.5
SPRING_DECAY = 0.98  # a round: it smears flow over links, which pushes must clear one by one
CALM_HOPS = 5  # agreement this far around ends the rounds
MIN_ROUNDS = 12  # a node far from every source is calm before any flow has reached it
MAX_ROUNDS = 60  # overload never agrees, and beyond this pushes cost less than rounds
ROUNDS_PER_DOUBLING = 5  # of the highest rate
# Late in the rounds, a link that neither end wants is rarely worth a datagram.
REST_AFTER_ROUNDS = 24
REST_ROUNDS = 4
MAX_LEAD_ROUNDS = 3  # over the slowest neighbour: enough to ride out a lost datagram

UNDELIVERED_WAIT_RTTS = 3  # before moving units that will stay undelivered: a route may yet come
ADOPT_WAIT_RTTS = 2  # flows rest this long before routes follow, which costs raises of rank
FAILURES_BEFORE_RETAG = 12  # probes that keep failing may mean that two vertices drew the same tag
RECENT_TAGS = 24  # that a full trail keeps without gaps: few improving cycles are longer
RANK_STRIDE = 16  # between a first rank and the next hop's, so that most raises stop at one node

# A link may time out this often in quick succession before it is held down.
FREE_FLAPS = 2.5

MAX_DISCOVERED = 256  # neighbours kept, up or down: more than one radio channel can serve
MAX_CANDIDATES = 256  # nodes that have introduced themselves and are being called
MAX_PATHS = 4  # links to one neighbour
MAX_INTROS = 512  # sent in a hello interval at others' bidding, so that a recording costs little
PATH_HELLOS = 3  # heard on a second link before it is compared with the first
PATH_HYSTERESIS = 1.25  # by this factor it must be better: more than the noise of two estimates
FALLBACK_HANDICAP = 1.5  # on IPv4 where there is IPv6 too, so that one hello will do

CONTEST_PINGS = 8  # to a neighbour whose id a second host claims
W_PATIENCE_HELLOS = 3  # a change of w reaches the two ends of a link at different times
MAX_MISTAKES = 16  # named at once; a stranger can fake another key

# Delivery ratios average over this many datagrams: the noise is then a quarter of the hysteresis.
ETX_WINDOW = 128
ETX_HYSTERESIS = 0.15


def switch_wait_rtts(hops: int) -> float:
    """How long a better offer must stand. The longer its path, the more likely it is stale."""
    return min(hops * hops / 128, 12)


def retry_wait_rtts(hops: int, failures: int) -> float:
    """The pause after a failed probe. Long paths stay locked for longer, and need more room."""
    return (1 + hops / 7) * min(failures, 32)


@dataclass(frozen=True)
class Tuning:
    hello_s: float = 1.0
    measure_etx: bool = False
    first_release: bool = False  # own up to no later field or kind, to simulate a mixed network

    @cached_property
    def suspect_s(self) -> float:
        """Silence after which a hello counts as missed, and pings begin."""
        return 1.25 * self.hello_s

    @cached_property
    def ping_s(self) -> float:
        """Thirty pings fit before `dead_s`: at 30% loss each way, all fail once in 10**9."""
        return self.hello_s / 25

    @cached_property
    def dead_s(self) -> float:
        return 2.5 * self.hello_s

    @cached_property
    def quarantine_s(self) -> float:
        """How long a neighbour that cannot hear us may go on routing through us."""
        return self.dead_s + self.hello_s / 2

    @cached_property
    def switch_s(self) -> float:
        """Silence after which a second link to the neighbour is tried: a dozen pings are lost."""
        return 1.75 * self.hello_s

    @cached_property
    def contest_s(self) -> float:
        """How long a neighbour has to defend its id. One restarted elsewhere waits so long."""
        return min(self.hello_s / 2, 0.3)

    @cached_property
    def mistake_s(self) -> float:
        """How long a mistake is named after it was last seen."""
        return 10 * self.hello_s

    @cached_property
    def gather_s(self) -> float:
        """How long min-sum waits for neighbours to be discovered: three INTROs go out in it."""
        return self.hello_s / 4

    @cached_property
    def forget_s(self) -> float:
        """How long a discovered neighbour is kept once silent: it cannot be held down longer."""
        return self.max_hold_down_s + self.dead_s

    @cached_property
    def frozen_s(self) -> float:
        """How long a restarted node keeps next hops that have not answered. Under `dead_s`."""
        return self.hello_s

    @cached_property
    def grace_s(self) -> float:
        """How long a neighbour that has closed stays the last resort, once flows are still."""
        return self.hello_s

    @cached_property
    def max_grace_s(self) -> float:
        """The same while they keep moving: a gateway that has withdrawn may be losing packets."""
        return 10 * self.hello_s

    @cached_property
    def flap_half_life_s(self) -> float:
        return 60 * self.hello_s

    @cached_property
    def max_hold_down_s(self) -> float:
        return 60 * self.hello_s
