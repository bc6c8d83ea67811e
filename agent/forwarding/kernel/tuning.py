"""Every timer and threshold of kernel forwarding, each with its reason."""

START_S = 2.0  # routes back wait for min-sum to end, as its flows change too often, but no longer
RETRY_S = 2.0  # for a neighbour that the kernel has no direct route to
PACE_S = 0.02  # news that comes faster than this is handled together
REST = 3  # after long work on addresses or routes, pause for so many times as long as it took
DRAIN_S = 0.75  # for the addresses that were behind this node to reach a sink by their new path
AUDIT_S = 10.0  # between looks at the neighbours' MAC addresses, whose events would be too many
RELOAD_RETRY_S = 30.0  # after nftables has refused our table: someone may be installing it
NFT_S = 20.0  # the longest that `nft` may take, on a slow router beside a large firewall

LINGER_S = 2.0  # a withdrawn address keeps its route until its new path has reached the sink
HOLD_S = 1.0  # and is then discarded, until the nodes nearer the sink have dropped it too

# What a restarted agent, or its neighbour, keeps from before. Neighbours are found within a hello
# or two, and routes and addresses follow within START_S.
TAKE_OVER_HELLOS = 5
MIN_TAKE_OVER_S = 5.0
TABLE_WAIT_S = 30.0  # for a first table, before the routes of the last process are given up

# A packet with no more hops left than this is taken to be in a loop, and one packet ends any loop
# of up to so many nodes. Packets start with 64 or more, so that 40 hops raise no suspicion.
LOW_TTL = 24
TURNS = 128  # in a round of new connections: shares are then right to within 1%
MAX_LAST_RESORTS = 1024  # addresses that have moved away, and may still have connections here
MAX_NEXT_HOPS = 256  # in one route: the kernel cannot list one of more than about a thousand

OFF_LINK_S = 10.0  # how long a refused caller stays in the status
TUNNEL_S = 300.0  # how long a tunnel stays suspect: longer than a flapping link is held down
MAX_SHOWN = 300  # routes in a status
MAX_PROBLEMS = 20


def take_over_s(hello_s: float) -> float:
    return max(TAKE_OVER_HELLOS * hello_s, MIN_TAKE_OVER_S)
