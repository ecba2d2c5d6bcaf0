# Runs the linters and the usual tests on Linux, and the portable tests on macOS.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # The tests install Debian's packages. Ubuntu's Chromium is a snap, and Ubuntu restricts the use of namespaces.
    container:
      image: rust:1.95-bookworm
      # --privileged lets the tests make network and pid namespaces. --init reaps the orphans that they leave.
      options: --privileged --init --shm-size 2g
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 20
      # Go builds actionlint, and Debian's Go is too old for that.
      - uses: actions/setup-go@v6
        with:
          go-version: stable
          cache: false
      - name: Prepare the container
        run: |
          scripts/need ensurepip=python3-venv ps=procps
          # The checkout's folder belongs to the runner's user, and the job runs as root.
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run

  macos:
    runs-on: macos-15
    timeout-minutes: 60
    env:
      RUSTUP_TOOLCHAIN: "1.95"
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: scripts/test --portable
