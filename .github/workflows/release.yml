# Builds and checks the release's archives. For a version tag, it also runs the tests and drafts a GitHub release.
# A run started by hand is a rehearsal, which only keeps the files as artifacts. See docs/install.md.
name: Release

on:
  push:
    tags: ["v[0-9]*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  tests:
    if: github.event_name == 'push'
    uses: ./.github/workflows/tests.yml

  # Each archive is built on its own kind of machine, so that its binary can be run.
  archive:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: scripts/check-install archive
      - uses: actions/upload-artifact@v7
        with:
          name: archive-${{ matrix.runner }}
          path: |
            target/distrib/*.tar.gz
            target/distrib/*.sha256
            target/distrib/*-dist-manifest.json
          if-no-files-found: error

  formula:
    needs: archive
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - uses: actions/download-artifact@v8
        with:
          pattern: archive-*
          merge-multiple: true
          path: target/distrib
      - run: scripts/build-formula "$REPOSITORY" ${TAG:+"$TAG"}
        env:
          REPOSITORY: ${{ github.repository }}
          TAG: ${{ github.event_name == 'push' && github.ref_name || '' }}
      - run: shasum -a 256 -c sha256.sum && ruby -c gt-watchdog.rb
        working-directory: target/distrib
      - uses: actions/upload-artifact@v7
        with:
          name: release
          path: |
            target/distrib/*.tar.gz
            target/distrib/*.sha256
            target/distrib/sha256.sum
            target/distrib/gt-watchdog.rb
          if-no-files-found: error

  # Only this job may write to the repository, and it runs none of the repository's code.
  draft:
    if: github.event_name == 'push'
    needs: [tests, formula]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          name: release
          path: release
      - run: gh release create "$TAG" release/* --draft --verify-tag --generate-notes
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
          TAG: ${{ github.ref_name }}
