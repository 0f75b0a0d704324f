# Installing and packaging: see docs/install.md.

PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
DIST ?= dist
ARCHES ?= amd64 arm64
# Run by version, so that its dependencies stay out of go.mod.
NFPM ?= $(GO) run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# Go takes the version from git, as go install does. VERSION is for sources without it.
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -tags urfave_cli_no_docs \
	-buildvcs=$(shell git rev-parse HEAD >/dev/null 2>&1 && echo auto || echo false) \
	$(if $(VERSION),-ldflags '-X github.com/st2-net/st2/cmd/internal/command.stamped=$(VERSION)')
PLACES = DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' SYSCONFDIR='$(SYSCONFDIR)'

.PHONY: install uninstall dist check-dist compat

# What is already built is not built again, for root seldom has Go in its PATH.
install: $(if $(shell command -v $(GO)),build)
	$(PLACES) packaging/install.sh install bin bin

uninstall:
	$(PLACES) packaging/install.sh uninstall

dist: build
	set -e; for arch in $(ARCHES); do \
		GOOS=linux GOARCH=$$arch $(BUILD) -o bin/$$arch/ $(COMMANDS); \
		NFPM='$(NFPM)' packaging/dist.sh $$arch '$(DIST)'; \
	done
	cd '$(DIST)' && sha256sum st2_*.deb st2_*.tar.gz >SHA256SUMS

# Needs root, to run the agent as another user. It installs nothing on this machine.
check-dist: dist
	$(GO) test ./test -count=1 -v -run '^TestDist' -dist '$(abspath $(DIST))'

# Adds new names to the lists in test/compat. It never removes one.
compat:
	$(GO) test ./test/compat -count=1 -add
