SHELL := bash
.DEFAULT_GOAL := help
.PHONY: help lint test test-short test-race sim bench bench-smoke deploy-check test-cluster bench-cluster release

# .ci/install links what it installs from .ci/tools. Debian keeps nginx, runc and nft in /usr/sbin.
export PATH := $(CURDIR)/.ci/tools:$(PATH):/usr/sbin
export AXE_CORE ?= $(realpath .ci/tools/axe.min.js)

# The checks of deploy are a module of their own, which keeps Kubernetes' types out of go.mod.
DEPLOYCHECK := internal/test/deploycheck

SCHEDULES ?= 2000
BENCH ?= .
# The flags that give the cluster tests their cluster. docs/CONTRIBUTING.md has those for kind.
CLUSTER ?= -node

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile

lint: ## Check the format, lint, vet and build both modules, and check the workflow
	@unformatted=$$(gofmt -l .) || exit; \
	if [[ -n $$unformatted ]]; then printf 'gofmt would change:\n%s\n' "$$unformatted" >&2; exit 1; fi
	golangci-lint run ./...
	go vet ./...
	CGO_ENABLED=0 go build ./...
	cd $(DEPLOYCHECK) && golangci-lint run ./...
	cd $(DEPLOYCHECK) && go vet ./...
	cd $(DEPLOYCHECK) && CGO_ENABLED=0 go build ./...
	actionlint .github/workflows/*.yml

test: ## Run the tests
	go test ./...

test-short: ## Run all but the slow tests
	go test -short ./...

# Packages take turns, since tests that use a real Redis have real timeouts, which a busy machine misses.
test-race: ## Run the tests with the race detector and no cached results, one package at a time
	GOFLAGS="$$(go env GOFLAGS) -race -count=1 -timeout=40m" go test -p 1 ./...

sim: ## Simulate SCHEDULES runs of the token store, then see it fail without each safeguard
	go test -count=1 ./internal/test/sim -run 'NoSchedule|Safeguard' -schedules $(SCHEDULES) -safeguards

bench: ## Run the benchmarks that match BENCH, or all, which takes about an hour
	go test ./internal/test/bench -run '^$$' -timeout 2h -bench '$(BENCH)'

bench-smoke: ## Run each benchmark briefly, and judge no speed
	go test -count=1 -timeout=30m ./internal/test/bench -smoke

deploy-check: ## Check the image, the manifests, the chart and the archives (needs root)
	cd $(DEPLOYCHECK) && go test -count=1 -timeout=30m ./...

test-cluster: ## Run the tests on a Kubernetes cluster of their own (needs root), or on CLUSTER
	go test -count=1 -timeout=45m -parallel=5 -v ./internal/test/cluster $(CLUSTER)

bench-cluster: ## Measure on that cluster how long the sidecar delays an application
	go test -timeout=30m ./internal/test/cluster -run '^$$' -bench . -benchtime 1x $(CLUSTER)

release: ## Build the archives of VERSION in dist, for every platform or for PLATFORMS
	$(if $(VERSION),,$(error Name the version, as in: make release VERSION=1.2.0))
	deploy/release.sh $(VERSION) $(PLATFORMS)
