# A fleet's host. From the repository's root: docker build -f docs/fleet/Dockerfile -t gt-host .
# It has not been built or run.
FROM rust:1.95-bookworm AS build
WORKDIR /gt
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY formulas formulas
COPY prompts prompts
COPY tests/e2e/main.rs tests/e2e/main.rs
RUN cargo build --locked --release

FROM node:22-bookworm-slim
# Add what your project's `verify` needs.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git tini tmux \
    && rm -rf /var/lib/apt/lists/*
ARG AGENT_CLI=@anthropic-ai/claude-code
RUN npm install --global "$AGENT_CLI"
COPY --from=build /gt/target/release/gt /usr/local/bin/gt

USER 1000
# The host's folder must be writable, so its config is a link to where the manifests mount that.
RUN mkdir /home/node/gt && ln -s /etc/gt/town.toml /home/node/gt/town.toml
ENV HOME=/home/node LANG=C.UTF-8
WORKDIR /home/node
# tini reaps orphans, and passes SIGTERM to gt alone, which drains.
ENTRYPOINT ["tini", "--", "gt", "fleet", "join"]
