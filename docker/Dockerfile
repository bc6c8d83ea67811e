# Any Debian-like image with Python 3.11 or later will do. `fairhop image --offline` makes one.
ARG BASE=python:3.11-slim

# A stage of their own, so that editing the source neither installs nor copies them again.
FROM ${BASE} AS dependencies
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_PYTHON=/opt/fairhop/bin/python
COPY pyproject.toml /src/
RUN python3 -m venv /opt/pip && python3 -m venv --without-pip /opt/fairhop \
    && python3 -c 'import sys, tomllib; \
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        < /src/pyproject.toml > /tmp/requirements.txt \
    && /opt/pip/bin/pip install --requirement /tmp/requirements.txt \
    && find /opt/fairhop -type d -name tests -prune -exec rm -r {} +

FROM dependencies AS build
COPY . /src/
RUN /opt/pip/bin/pip install --no-deps --root /built /src

FROM ${BASE}
ENV PATH=/opt/fairhop/bin:$PATH FAIRHOP_STATUS_FILE=/dev/shm/status.json
# What kernel forwarding, the testbed's faults and a look at the routes need. The
# official images come without bytecode, which each read-only container would compile anew.
RUN if ! (command -v nft && command -v ip && command -v ping && command -v traceroute); then \
        apt-get update && apt-get install --yes --no-install-recommends \
            nftables iproute2 iputils-ping traceroute \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && python3 -c 'import compileall, os; \
compileall.compile_dir(os.path.dirname(os.__file__), quiet=2)' \
    && useradd --uid 10001 --user-group --no-log-init --shell /usr/sbin/nologin fairhop \
    && install -d -o fairhop -g fairhop /etc/fairhop /var/lib/fairhop
USER 10001:10001
# A working agent keeps rewriting its status file. Starting Python to ask it would cost more than
# the agent itself does.
HEALTHCHECK --interval=30s --timeout=10s --start-period=1m \
    CMD find "$FAIRHOP_STATUS_FILE" -mmin -1 | grep -q .
CMD ["fairhop-agent"]
COPY --from=dependencies /opt/fairhop /opt/fairhop
COPY --from=build /built/opt/fairhop /opt/fairhop
