# Written by `fairhop compose`. Start it with `docker compose up`; the dashboard is then at
# http://127.0.0.1:7480.

x-common: &common
  image: ${FAIRHOP_IMAGE:-fairhop:local}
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
      until [ -s "$$FAIRHOP_KEY_FILE" ]; do sleep 0.2; done  # the coordinator makes it
      exec "$$@"
    - entrypoint
  environment: &environment
    FAIRHOP_COORDINATOR: coordinator
    FAIRHOP_KEY_FILE: /etc/fairhop/key
    FAIRHOP_HELLO: ${FAIRHOP_HELLO:-1}
  volumes: ["key:/etc/fairhop:ro"]
  healthcheck: {interval: 1m}  # each check starts a process, which would slow the start

volumes:
  key:
  state:

services:
  coordinator:
    <<: *common
    build:
      context: "."
      dockerfile: docker/Dockerfile
      args:
        BASE: ${FAIRHOP_BASE:-python:3.11-slim}
    command:
      - sh
      - -c
      - >-
        fairhop keygen --if-missing /etc/fairhop/key && exec
        fairhop coordinator /topology --gather 15 --http 0.0.0.0:7480 --state /var/lib/fairhop/state.json
    environment:
      FAIRHOP_KEY_FILE: /etc/fairhop/key
    ports: ["127.0.0.1:${FAIRHOP_DASHBOARD_PORT:-7480}:7480"]
    volumes:
      - key:/etc/fairhop
      - state:/var/lib/fairhop
      - {type: bind, source: "./examples/paper.json", target: /topology, read_only: true}
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - "exec 3<>/dev/tcp/127.0.0.1/7480; printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3; grep -q ' 200 ' <&3"
      interval: 5s
      timeout: 5s
      start_period: 1m

  "n0": {<<: *agent, command: [fairhop-agent, "--id=n0"]}
  "n1": {<<: *agent, command: [fairhop-agent, "--id=n1"]}
  "n2": {<<: *agent, command: [fairhop-agent, "--id=n2"]}
  "n3": {<<: *agent, command: [fairhop-agent, "--id=n3"]}
  "n4": {<<: *agent, command: [fairhop-agent, "--id=n4"]}
  "n5": {<<: *agent, command: [fairhop-agent, "--id=n5"]}
  "n6": {<<: *agent, command: [fairhop-agent, "--id=n6"]}
  "n7": {<<: *agent, command: [fairhop-agent, "--id=n7"]}
  "n8": {<<: *agent, command: [fairhop-agent, "--id=n8"]}
  "n9": {<<: *agent, command: [fairhop-agent, "--id=n9"]}
  "n10": {<<: *agent, command: [fairhop-agent, "--id=n10"]}
  "n11": {<<: *agent, command: [fairhop-agent, "--id=n11"]}
  "n12": {<<: *agent, command: [fairhop-agent, "--id=n12"]}
  "n13": {<<: *agent, command: [fairhop-agent, "--id=n13"]}
  "n14": {<<: *agent, command: [fairhop-agent, "--id=n14"]}
  "n15": {<<: *agent, command: [fairhop-agent, "--id=n15"]}
  "n16": {<<: *agent, command: [fairhop-agent, "--id=n16"]}
  "n17": {<<: *agent, command: [fairhop-agent, "--id=n17"]}
  "n18": {<<: *agent, command: [fairhop-agent, "--id=n18"]}
  "n19": {<<: *agent, command: [fairhop-agent, "--id=n19"]}
  "n20": {<<: *agent, command: [fairhop-agent, "--id=n20"]}
  "n21": {<<: *agent, command: [fairhop-agent, "--id=n21"]}
  "n22": {<<: *agent, command: [fairhop-agent, "--id=n22"]}
  "n23": {<<: *agent, command: [fairhop-agent, "--id=n23"]}
  "n24": {<<: *agent, command: [fairhop-agent, "--id=n24"]}
  "n25": {<<: *agent, command: [fairhop-agent, "--id=n25"]}
  "n26": {<<: *agent, command: [fairhop-agent, "--id=n26"]}
  "n27": {<<: *agent, command: [fairhop-agent, "--id=n27"]}
  "n28": {<<: *agent, command: [fairhop-agent, "--id=n28"]}
  "n29": {<<: *agent, command: [fairhop-agent, "--id=n29"]}
  "n30": {<<: *agent, command: [fairhop-agent, "--id=n30"]}
  "n31": {<<: *agent, command: [fairhop-agent, "--id=n31"]}
  "n32": {<<: *agent, command: [fairhop-agent, "--id=n32"]}
  "n33": {<<: *agent, command: [fairhop-agent, "--id=n33"]}
  "n34": {<<: *agent, command: [fairhop-agent, "--id=n34"]}
  "n35": {<<: *agent, command: [fairhop-agent, "--id=n35"]}
  "n36": {<<: *agent, command: [fairhop-agent, "--id=n36"]}
  "n37": {<<: *agent, command: [fairhop-agent, "--id=n37"]}
  "n38": {<<: *agent, command: [fairhop-agent, "--id=n38"]}
  "n39": {<<: *agent, command: [fairhop-agent, "--id=n39"]}
  "n40": {<<: *agent, command: [fairhop-agent, "--id=n40"]}
  "n41": {<<: *agent, command: [fairhop-agent, "--id=n41"]}
  "n42": {<<: *agent, command: [fairhop-agent, "--id=n42"]}
  "n43": {<<: *agent, command: [fairhop-agent, "--id=n43"]}
  "n44": {<<: *agent, command: [fairhop-agent, "--id=n44"]}
  "n45": {<<: *agent, command: [fairhop-agent, "--id=n45"]}
  "n46": {<<: *agent, command: [fairhop-agent, "--id=n46"]}
  "n47": {<<: *agent, command: [fairhop-agent, "--id=n47"]}
  "n48": {<<: *agent, command: [fairhop-agent, "--id=n48"]}
  "n49": {<<: *agent, command: [fairhop-agent, "--id=n49"]}
  "gw0": {<<: *agent, command: [fairhop-agent, "--id=gw0"]}
