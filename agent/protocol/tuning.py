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
PINGS_A_COPY = 3  # unanswered, before each further copy: few silences last long enough to need many
ORDINARY_MISSES = 3  # in a row, which a single answer to a ping will soon mend
MAX_COPIES = 24  # of a ping or its answer: a burst that any queue can hold
LOSSY_TRIES = 1.1  # datagrams sent for one that arrives: mild reordering looks like fewer
PUSH_COPIES = 3  # on a lossy link: a push holds its locks while any one hop waits for a repeat
MAX_ANSWERS = 4  # between two polls, so that replayed OPENs cost little

# Min-sum's pull, in units of local cost. A stronger one agrees sooner, on a worse flow.
FIRST_PULL = 0.0001
FIRST_TIED_PULL = 0.045  # at a node with two links of one cost, which is sure to meet ties
PULL_GROWTH = 1.01  # a round
HEAT_GROWTH = 1.08  # a round of disagreement: ties need a strong pull, and other nodes do not
MAX_PULL = 1.0
# Two halves of a region can swap choices in every round, at any pull. Missed rounds break that.
STUCK_PULL = 0.4  # a node that disagrees at a stronger pull may sit a round out,
SIT_OUT_SHARE = 0.2  # this often
TEMPER = 0.45  # neighbours that pull equally hard would swap sides on a tie for ever
IMMOVABLE_PULL = 1e4  # on a link whose other end has finished
# At high rates the penalty is smooth, and only a pull that grows with distance stops the swings.
SPRING = 1.0
SPRING_DECAY = 0.975  # a round: it smears flow over links, which pushes must clear one by one
FEVER_HEAT = 35  # rounds of disagreement, by which most searches at high rates are over
FEVER_GROWTH = 1.15  # a round after that: under a steep penalty the swings outlast the spring
# Tolls, as multiples of a price's climb in a round. Too high a toll makes prices overshoot.
TOLL_IN = 1.5
TOLL_OUT = 0.6
MAX_TOLL = 2.0  # in units of local cost
CLIMB_SMOOTHING = 0.25  # so that one jump of a price is not taken for a climb
SPARE_GRAINS = 2  # that a message offers beyond its flow: more make it longer, and are rarely used
RESOLUTION = 1 / 1024  # of slopes, in units of local cost: a cycle missed costs a push

MIN_ROUNDS = 12  # a node far from every source is calm before any flow has reached it
MAX_ROUNDS = 144  # overload never agrees, and beyond this pushes cost less than rounds
MIN_ROUNDS_A_DOUBLING = 3  # of the highest rate
MAX_ROUNDS_A_DOUBLING = 10
# A node whose turn it is waits so long for news: a round without any would hold up the next with.
IDLE_ROUND_RTTS = 0.525
MAX_LEAD_ROUNDS = 3  # over the slowest neighbour: enough to ride out a lost datagram
# A message is said again when it has moved by this share of its link's margin, plus the noise.
IDLE_MARGIN_SHARE = 0.35
BUSY_MARGIN_SHARE = 0.01  # errors on links in use add up along a path
NOISE = 0.002  # in units of local cost: just over the resolution
REST_ROUNDS = 16  # also how far a quiet node may get ahead
UNTOLD_UNREST_SHARE = 0.5  # of that calm, on an idle link: a neighbour must not finish too soon
FIRST_PLAN_ROUND = 8  # earlier choices look only a few hops ahead
PLAN_ROUNDS = 4  # between changes of routes, each of which a kernel must carry out

# A push takes about ten round trips and a change needs several, so pushes cannot keep up with
# more advances of the count of changes than these.
MOVING_ADVANCES = 8
MOVING_WINDOW_RTTS = 100
STILL_ADVANCES = 3  # fewer end the tracking; far enough below the start not to flap
STILL_WINDOW_ROUNDS = 30
MAX_COUNT_LAG = 2  # while tracking, this much of the count is worth a datagram of its own
WARM_UP_ROUNDS = 40  # at full speed, until min-sum is better than the routes in use
TRACKING_PULL = 0.2  # it must neither freeze the flows nor let ties swing
TRACKING_SPRING = 0.5
VETO_HOPS = 32  # around an agent that cannot track: farther than most paths reach

BUDGET_BURST_S = 0.5  # of a cap on control traffic, spent at once: a small change need not wait
MAX_DEBT_HELLOS = 30  # the longest that such a cap holds the optimiser back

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


def calm_rounds(unrest: int) -> float:
    """How long agreement must last. Where it took long to reach, flows move far and wide."""
    return 3 + min(0.2 * unrest, 20)


def switch_wait_rtts(hops: int) -> float:
    """How long a better offer must stand. The longer its path, the more likely it is stale."""
    return min(max(hops - 16, 0) ** 2 / 50, 12)


def retry_wait_rtts(hops: int, failures: int) -> float:
    """The pause after a failed probe. Long paths stay locked for longer, and need more room."""
    return (1 + hops / 8) * min(failures, 32)


@dataclass(frozen=True)
class Tuning:
    hello_s: float = 1.0
    measure_etx: bool = False
    first_release: bool = False  # own up to no later field or kind, to simulate a mixed network
    control_rate: float | None = None  # bytes a second

    def tracking_pace_s(self, rtt_s: float) -> float:
        """Between rounds that follow moving demand: a fraction of the traffic of a cold start."""
        return max(4 * rtt_s, self.hello_s / 16)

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
