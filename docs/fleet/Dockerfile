# An image for a fleet host (see docs/fleet.md). It has not been built, and no cluster has run it.
# Build it from the repository's root: docker build -f docs/fleet/Dockerfile -t gt-host:local .
FROM rust:1.95-bookworm AS build
WORKDIR /gt
COPY Cargo.toml Cargo.lock build.rs README.md ./
COPY src src
COPY formulas formulas
COPY prompts prompts
COPY runtimes runtimes
COPY stub stub
# Cargo.toml names this file as a test target.
COPY tests/e2e/main.rs tests/e2e/main.rs
RUN cargo build --locked --release

FROM node:22-bookworm-slim
# Add the packages that your project's `setup` and `verify` commands need.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git git-lfs tini tmux \
    && rm -rf /var/lib/apt/lists/*

# The version that gt is tested with. For another CLI, pass one of these to `docker build`:
#   --build-arg AGENT_CLI=@openai/codex@0.177.3
#   --build-arg AGENT_CLI=@google/gemini-cli@0.72.0
#   --build-arg AGENT_CLI=opencode-ai@1.19.5
#   --build-arg AGENT_CLI=@github/copilot@1.0.102
#   --build-arg AGENT_CLI=@qwen-code/qwen-code@0.24.4
#   --build-arg AGENT_CLI=@mariozechner/pi-coding-agent@0.73.1
ARG AGENT_CLI=@anthropic-ai/claude-code@2.1.358
# The install scripts of Claude Code and OpenCode put their programs in place, so npm must be allowed to run them.
RUN npm install --global --allow-scripts=@anthropic-ai/claude-code,opencode-ai "$AGENT_CLI" \
    && npm cache clean --force
COPY --from=build /gt/target/release/gt /usr/local/bin/gt

# The manifests mount a volume at /workspace. The host's folder is one level down, so that it belongs to the host's user.
RUN install -d -o 1000 -g 1000 /workspace
USER 1000:1000
ENV HOME=/home/node LANG=C.UTF-8 GT_ROOT=/workspace/gt
WORKDIR /workspace

# The host's folder links to the configuration in /etc/gt, so it follows edits there. The links are made at the start,
# because a volume would hide links in the image. The formula is optional: gt takes a dangling link for a missing file.
# tini reaps orphaned processes. It passes SIGTERM only to gt, so the agents keep running while gt finishes its jobs.
ENTRYPOINT ["tini", "--", "sh", "-ec", "\
    mkdir -p \"$GT_ROOT/formulas\"; \
    chmod 700 \"$GT_ROOT\"; \
    ln -sf /etc/gt/town.toml \"$GT_ROOT/\"; \
    ln -sf /etc/gt/mol-worker.formula.toml \"$GT_ROOT/formulas/\"; \
    exec gt fleet join \"$@\"", "sh"]
