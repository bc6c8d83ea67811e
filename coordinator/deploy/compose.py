"""Compose files and Swarm stacks: a coordinator, and a container for each node.

They are written as text because anchors and comments are what keep them readable. The Compose file
uses only what both Compose v2 and docker-compose 1.29 know.
"""

import hashlib
import re
import sys
from ipaddress import IPv4Network

import yaml

from coordinator.deploy import wiring
from coordinator.deploy.image import IMAGE, OFFICIAL_BASE
from coordinator.topology.model import Topology

# What every version of Compose, and Swarm, takes as a service name. `x-` marks an extension.
_PLAIN = re.compile(r"(?!coordinator$|x-)(?=.{1,32}$)[a-z0-9]+([-_][a-z0-9]+)*")

# Containers start seconds apart. Gathered, they negotiate once and leave the CPU to the late ones.
_SERVE = (
    "fairhop coordinator /topology --gather 15 --http 0.0.0.0:7480"
    " --state /var/lib/fairhop/state.json"
)
_PROBE = "exec 3<>/dev/tcp/127.0.0.1/7480; printf 'GET /healthz HTTP/1.0\\\\r\\\\n\\\\r\\\\n' >&3"
_HEALTH_CHECK = f"""\
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - "{_PROBE}; grep -q ' 200 ' <&3"
      interval: 5s
      timeout: 5s
      start_period: 1m"""

_BUILD = """
    build:
      context: {context}
      dockerfile: docker/Dockerfile
      args:
        BASE: ${{FAIRHOP_BASE:-{base}}}"""

_COMPOSE = """\
# Written by `fairhop compose`. Start it with `docker compose up`; the dashboard is then at
# http://127.0.0.1:7480.

x-common: &common
  image: ${{FAIRHOP_IMAGE:-{image}}}
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 5s

x-agent: &agent
  <<: *common
  depends_on: [coordinator]
  entrypoint:
    - sh
    - -ec
    - |
      until [ -s "$$FAIRHOP_KEY_FILE" ]; do sleep 0.2; done  # the coordinator makes it{setup}
      exec "$$@"
    - entrypoint
  environment: &environment
    FAIRHOP_COORDINATOR: coordinator
    FAIRHOP_KEY_FILE: /etc/fairhop/key
    FAIRHOP_HELLO: ${{FAIRHOP_HELLO:-1}}{router}
  volumes: ["key:/etc/fairhop:ro"]
  healthcheck: {{interval: 1m}}  # each check starts a process, which would slow the start
{network}
volumes:
  key:
  state:

services:
  coordinator:
    <<: *common{build}{place}
    command:
      - sh
      - -c
      - >-
        fairhop keygen --if-missing /etc/fairhop/key && exec
        {serve}
    environment:
      FAIRHOP_KEY_FILE: /etc/fairhop/key
    ports: ["127.0.0.1:${{FAIRHOP_DASHBOARD_PORT:-7480}}:7480"]
    volumes:
      - key:/etc/fairhop
      - state:/var/lib/fairhop
      - {{type: bind, source: {topology}, target: /topology, read_only: true}}
{health_check}

{agents}
"""

# What `--forwarding kernel` adds. wiring.py explains it.
_SETUP = """
      for address in $$MESH_ADDRESSES; do ip address replace "$$address" dev lo; done
      nft add table inet mesh
      nft add chain inet mesh arriving '{{ type filter hook prerouting priority raw; }}'
      nft "add rule inet mesh arriving {rule}\""""

_ROUTER = """
    FAIRHOP_FORWARDING: kernel
    FAIRHOP_PREFIX: {service}
  user: "0"
  cap_add: [NET_ADMIN, NET_RAW, DAC_OVERRIDE]  # for routes, for ping, and to read the key
  extra_hosts: [{hosts}]
  sysctls: &sysctls{sysctls}"""

_NETWORK = """
networks:
  default:
    ipam:
      config: [{{subnet: {subnet}}}]
"""

_STATION = """\
  "{service}":
    <<: *agent
    command: {command}
    mac_address: "{mac}"
    networks: {{default: {{ipv4_address: {address}}}}}{seed}
    environment:
      <<: *environment
      FAIRHOP_OWN_ADDRESS: {own_address}
      MESH_ADDRESSES: {loopback}
      MESH_NEIGHBOURS: "{heard}\""""

_STACK = """\
# Written by `fairhop compose --swarm`. Make a key with `fairhop keygen fairhop.key` beside this
# file, then start it with `docker stack deploy --compose-file FILE fairhop`.
version: "3.8"

x-common: &common
  image: ${{FAIRHOP_IMAGE:-{image}}}
  init: true
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 5s
  networks: [mesh]
  secrets:
    - {{source: key, uid: "10001", mode: 0400}}
  environment:
    FAIRHOP_COORDINATOR: coordinator
    FAIRHOP_KEY_FILE: /run/secrets/key
    FAIRHOP_HELLO: ${{FAIRHOP_HELLO:-1}}

x-agent: &agent
  <<: *common
  deploy:
    endpoint_mode: dnsrr

networks:
  mesh: {{driver: overlay, attachable: true}}

secrets:
  key:
    file: ${{FAIRHOP_KEY_FILE:-./fairhop.key}}

configs:
  {config}:  # a config cannot change, so its name follows its content
    file: {topology}

volumes:
  state:

services:
  # No port is published: Swarm would open it on every address of the host.
  coordinator:
    <<: *common
    command: {serve}
    configs:
      - {{source: {config}, target: /topology}}
    volumes: ["state:/var/lib/fairhop"]
    deploy:
      endpoint_mode: dnsrr  # a virtual address would hide the agents' own from it
      placement:
        constraints: [node.role == manager]
{health_check}

{agents}
"""


def compose_file(
    topology: Topology, path: str, context: str | None, mesh: IPv4Network | None = None
) -> str:
    """`path` is the topology's file, and `context` the checkout to build the image from.

    With `mesh`, the containers are routers in that subnet, and hear only their neighbours.
    """
    build = _BUILD.format(context=_literal(context), base=OFFICIAL_BASE) if context else ""
    parts = dict.fromkeys(("setup", "router", "network", "place"), "")
    if mesh:
        parts = _mesh(topology, wiring.Wiring(topology, mesh))
    return _fill(_COMPOSE, topology, path, build=build, **parts)


def stack_file(topology: Topology, path: str) -> str:
    return _fill(_STACK, topology, path, config=f"topology-{digest(topology.model_dump_json())}")


def service_name(node: str) -> str:
    """The node's id where Docker allows it, or else a likeness that no other node has."""
    if _PLAIN.fullmatch(node):
        return node
    likeness = "".join(re.findall("[a-z0-9]", node.lower()))[:16]
    return f"node--{likeness}-{digest(node)}"  # no plain name has two dashes in a row


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _fill(template: str, topology: Topology, path: str, agents: str = "", **more: str) -> str:
    agents = agents or "\n".join(
        f'  "{service_name(node.id)}": {{<<: *agent, command: {_command(node.id)}}}'
        for node in topology.nodes
    )
    return template.format(
        image=IMAGE,
        serve=_SERVE,
        health_check=_HEALTH_CHECK,
        topology=_literal(path),
        agents=agents,
        **more,
    )


def _mesh(topology: Topology, plan: wiring.Wiring) -> dict[str, str]:
    sinks = [service_name(node.id) for node in topology.nodes if node.sink]
    names = dict.fromkeys([wiring.SINK_NAME, *(sinks if len(sinks) == 1 else [])])
    seed = "\n    sysctls: {{<<: *sysctls, {}: {}}}" if wiring.has_seed() else ""
    agents = (
        _STATION.format(
            service=service_name(node),
            command=_command(node),
            mac=station.mac,
            address=station.address,
            own_address=station.own_address,
            seed=seed.format(wiring.SEED, station.seed),
            loopback=" ".join(plan.loopback(node)),
            heard=", ".join(plan.heard(node)),
        )
        for node, station in plan.stations.items()
    )
    return {
        "setup": _SETUP.format(rule=wiring.only_neighbours("$$MESH_NEIGHBOURS", plan.coordinator)),
        "router": _ROUTER.format(
            service=plan.service_address,
            hosts=", ".join(f'"{name}:{plan.service_address}"' for name in names),
            sysctls="".join(f"\n    {name}: {value}" for name, value in wiring.SYSCTLS.items()),
        ),
        "network": _NETWORK.format(subnet=plan.subnet),
        "place": f"\n    networks: {{default: {{ipv4_address: {plan.coordinator}}}}}",
        "agents": "\n".join(agents),
    }


def _command(node: str) -> str:
    return f"[fairhop-agent, {_literal(f'--id={node}')}]"


def _literal(text: str) -> str:
    """Quote text on one line, so that neither YAML nor Compose's `$` reads anything into it."""
    return yaml.safe_dump(text.replace("$", "$$"), default_style='"', width=sys.maxsize).strip()
