# An image for a fleet host (see docs/fleet.md). It has not been built or run.
# Build it from the repository's root: docker build -f docs/fleet/Dockerfile -t gt-host .
FROM rust:1.95-bookworm AS build
WORKDIR /gt
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY formulas formulas
COPY prompts prompts
COPY tests/e2e/main.rs tests/e2e/main.rs
RUN cargo build --locked --release

FROM node:22-bookworm-slim
# Add the packages that your project's `verify` command needs.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git tini tmux \
    && rm -rf /var/lib/apt/lists/*
ARG AGENT_CLI=@anthropic-ai/claude-code
RUN npm install --global "$AGENT_CLI"
COPY --from=build /gt/target/release/gt /usr/local/bin/gt

USER 1000
# The manifests mount town.toml read-only in /etc/gt. The host's folder must be writable, so it links to that file.
RUN mkdir /home/node/gt && ln -s /etc/gt/town.toml /home/node/gt/town.toml
ENV HOME=/home/node LANG=C.UTF-8
WORKDIR /home/node
# tini reaps orphaned processes. It passes SIGTERM only to gt, so the agents keep running while gt finishes its jobs.
ENTRYPOINT ["tini", "--", "gt", "fleet", "join"]
