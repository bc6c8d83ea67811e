# Any Debian-like image with Python 3.11 or later will do. `fairhop image --offline` makes one.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
RUN python3 -m venv /opt/fairhop
ENV PATH=/opt/fairhop/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
# Dependencies first, so that editing the source does not install them again.
COPY pyproject.toml ./
RUN python -c 'import tomllib; \
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    > requirements.txt && pip install -r requirements.txt
COPY . ./
RUN pip install --no-deps . && pip uninstall --yes pip setuptools

FROM ${BASE}
# `fairhop run --testbed docker` asks for nftables, to cut links with.
ARG WITH_NFTABLES=
RUN if [ -n "$WITH_NFTABLES" ] && ! command -v nft; then \
        apt-get update && apt-get install --yes --no-install-recommends nftables \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && useradd --uid 10001 --user-group --no-log-init --shell /usr/sbin/nologin fairhop \
    && install -d -o fairhop -g fairhop /etc/fairhop /var/lib/fairhop
COPY --from=build /opt/fairhop /opt/fairhop
ENV PATH=/opt/fairhop/bin:$PATH FAIRHOP_STATUS_FILE=/dev/shm/status.json
USER 10001:10001
# A working agent keeps rewriting its status file. Starting Python to ask it would cost more than
# the agent itself does.
HEALTHCHECK --interval=30s --timeout=10s --start-period=1m \
    CMD find "$FAIRHOP_STATUS_FILE" -mmin -1 | grep -q .
CMD ["fairhop-agent"]
