GO ?= go
COMMANDS := ./cmd/st-agent ./cmd/st-origin ./cmd/st-target ./cmd/stctl

# Namespace tests need root or a user namespace. Where neither is to be had
# they skip, saying so.
UNSHARE := $(shell [ "$$(id -u)" != 0 ] && unshare -Urn true 2>/dev/null && echo unshare -Urn)

.PHONY: soak bpf chart build demo test field lint bench fuzz storm mutants clean

build:
	$(BUILD) -o bin/ $(COMMANDS)

include packaging/packaging.mk

demo: build
	@bin/stctl demo

# make test RACE=1 adds the race detector, to the commands under test too.
# Most namespace tests wait more than they work, but under the detector they need a core each.
test:
	$(UNSHARE) $(GO) test $(if $(RACE),-race,-parallel 4) -count=1 -timeout 30m ./...

# The field cases that wait for timeouts, at their full length.
field:
	$(UNSHARE) $(GO) test ./test -count=1 -parallel 3 -run 'Snooping|BehindNAT|StatedRate' -full

# Streams and faults for SOAKTIME, after which no agent may have grown.
SOAKTIME ?= 10m
soak:
	$(UNSHARE) $(GO) test ./test -run '^TestSoak$$' -count=1 -timeout 0 -v -soak $(SOAKTIME)

lint:
	$(GO) vet ./...
	golangci-lint run

# Run this alone: it compares rates, and uses every core.
bench:
	$(UNSHARE) $(GO) test -p 1 ./test ./overlay/... -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 60m -v

FUZZTIME ?= 30s
fuzz:
	@set -e; for package in $$($(GO) list ./...); do \
		for target in $$($(GO) test -list '^Fuzz' $$package | grep '^Fuzz' || true); do \
			$(GO) test $$package -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1x; \
		done; \
	done

# Seeded random runs of the engine, on every core. A failure prints its seed.
SEEDS ?= 100000
FIRST ?= 0
storm:
	$(GO) test ./stagent/internal/engine -run '^TestRandomRuns$$' -count=1 -timeout 0 -seeds $(SEEDS) -first $(FIRST)

# Breaks the engine on purpose, to show that each check of those runs can fail.
mutants:
	$(GO) test ./stagent/internal/engine -run '^TestEachMutantIsCaughtByItsCheck$$' -count=1 -timeout 30m -v -mutants

clean:
	rm -rf bin dist

# The object is committed, so only those who change its source need clang and libbpf-dev.
bpf:
	cd stagent/internal/fastpath && clang -target bpfel -mcpu=v3 -O2 -g -Wall -Werror -fdebug-compilation-dir=. \
		-I/usr/include/$$(uname -m)-linux-gnu -DSOURCE_HASH=\"$$(sha256sum <forward.bpf.c | cut -c-64)\" \
		-c forward.bpf.c -o forward.bpf.o && llvm-strip -g forward.bpf.o

chart:
	$(GO) test ./test -run TestTheChart -redraw
