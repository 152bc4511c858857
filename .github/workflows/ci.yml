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
      # The tests make network namespaces, and deploy-check builds images.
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

  # These runners have cgroup v2, on which the tests cannot start a node of their own.
  cluster:
    name: make test-cluster
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: go.mod
      - uses: azure/setup-helm@v4
        with:
          version: v4.2.0
      - run: sudo apt-get update && sudo apt-get install -y buildah busybox redis-server
      - run: kind create cluster --name test --kubeconfig "$RUNNER_TEMP/kubeconfig"
      - run: >-
          sudo --preserve-env env "PATH=$PATH" make test-cluster
          CLUSTER="-kubeconfig $RUNNER_TEMP/kubeconfig -load 'kind load image-archive --name test'"
