# Calls the same targets as .ci/run, each in a job of its own.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # .ci/install is written for Debian.
      image: golang:1.26-bookworm
      # The tests make network namespaces, and deploy-check runs a pod.
      options: --privileged --init
    strategy:
      fail-fast: false
      matrix:
        target: [lint, test-race, sim, bench-smoke, deploy-check]
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade and API tests build earlier releases from the history.
          fetch-depth: 0
          persist-credentials: false
      - name: Let git read a checkout that another user owns
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/install
      - run: make ${{ matrix.target }}
