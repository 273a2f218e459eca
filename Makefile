# A source archive has its version in a file.
VERSION ?= $(shell cat VERSION 2>/dev/null)
TAGS ?=
export VERSION TAGS

PREFIX ?= /usr
BINDIR ?= $(PREFIX)/bin
UNITDIR ?= $(PREFIX)/lib/systemd/system
DATADIR ?= $(PREFIX)/share
CONF := $(DESTDIR)/etc/sm-agent/sm-agent.conf

# What the tests run, as COMMAND[:PACKAGE]. The race detector needs a C compiler.
TEST_TOOLS := mosquitto mosquitto_pub:mosquitto-clients qemu-arm-static:qemu-user-static \
	minisign curl gcc:build-essential flock:util-linux script:bsdutils mount \
	bash busybox bsdtar:libarchive-tools xz:xz-utils zstd bzip2 zip git python3 /usr/share/zoneinfo/UTC:tzdata \
	pg_ctlcluster:postgresql swupdate chromium cpio openssl

# Go's cache is keyed by flags. The server is built, linted and tested with the
# same ones, since each compilation of SQLite takes minutes.
IN_FLEET := cd fleet && CGO_ENABLED=0 GOFLAGS="$$(go env GOFLAGS) -trimpath"

LINT_VERSION := v2.12.2
LINT_DIR := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
LINT := $(LINT_DIR)/bin/golangci-lint

.PHONY: build fleet dist install test test-systemd soak simulate fuzz demo bench lint nfpm clean

build:
	scripts/build.sh bin/sm-agent

fleet:
	$(IN_FLEET) go build -ldflags "-s -w $(if $(VERSION),-X main.version=$(VERSION))" -o ../bin/sm-fleet .

.PHONY: fleet-demo fleet-bench
fleet-demo:
	@$(IN_FLEET) go run ./demo $(ARGS)

fleet-bench:
	@scripts/need.sh pg_ctlcluster:postgresql
	@$(IN_FLEET) go run ./bench $(ARGS)

dist: nfpm
	@scripts/need.sh $(if $(MINISIGN_KEY),minisign) gzip
	scripts/dist.sh

# An existing binary is installed as it is, so that "make build VERSION=1.2.3"
# and then "sudo make install" keeps the version and needs no Go for root.
BINARY := bin/sm-agent
REBUILD := $(filter command environment,$(origin VERSION) $(origin TAGS))
install: $(if $(filter file,$(origin BINARY)),$(if $(wildcard $(BINARY)),$(if $(REBUILD),$(if $(VERSION)$(TAGS),build)),build))
	install -D -m 755 "$(BINARY)" "$(DESTDIR)$(BINDIR)/sm-agent"
	install -D -m 644 -t "$(DESTDIR)$(UNITDIR)" packaging/systemd/*.service
	sed -i 's|/usr/bin/sm-agent|$(BINDIR)/sm-agent|' "$(DESTDIR)$(UNITDIR)/sm-agent.service" "$(DESTDIR)$(UNITDIR)/sm-agent-mapper.service"
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/sm-agent" packaging/systemd/archive-only.conf
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/man/man8" packaging/sm-agent.8
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/doc/sm-agent" LICENSE
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/zsh/vendor-completions" packaging/completion/_sm-agent
	install -D -m 644 packaging/completion/sm-agent.bash "$(DESTDIR)$(DATADIR)/bash-completion/completions/sm-agent"
	test -e "$(CONF)" || test -L "$(CONF)" || install -D -m 600 packaging/sm-agent.conf "$(CONF)"

# The black-box tests run against the release build, and then against a build
# with the race detector, less those that are about the release files.
test: nfpm
	@scripts/need.sh $(TEST_TOOLS)
	CGO_ENABLED=1 go test -race -skip '^Test(Simulation|Mutations)' ./...
	go test ./agent/internal/simulation
	$(IN_FLEET) go test -count=1 -timeout 20m ./...
	go -C test test -count=1 -timeout 20m ./...
	RIG_RACE=1 go -C test test -count=1 -timeout 20m -skip '^Test(Release|Soak)' ./blackbox

test-systemd: nfpm
	@scripts/need.sh mosquitto minisign systemd-nspawn:systemd-container nsenter:util-linux
	go -C test test -count=1 -timeout 15m -tags system -v ./system

# Each limit under a memory cap, with the large ones and on ARM: see docs/limits.md.
.PHONY: test-limits
test-limits:
	@scripts/need.sh mosquitto curl flock:util-linux prlimit:util-linux mount qemu-arm-static:qemu-user-static
	go -C test test -count=1 -timeout 30m -tags limits -parallel 4 -run '^Test(Full$(if $(LONG),|Long))Limits' ./blackbox

soak:
	@scripts/need.sh mosquitto curl flock:util-linux mount
	SOAK_OPERATIONS=$(or $(OPERATIONS),1000) SOAK_SEED=$(or $(SEED),$$(date +%s)) go -C test test -count=1 -timeout 0 -v -run ^TestSoak ./blackbox

# The engine on a disk in memory: see docs/testing.md.
simulate:
	go test -count=1 -timeout 0 -v ./agent/internal/simulation $(if $(TRACE),-run TestSimulation -history) -seed $(SEED) -operations $(or $(OPERATIONS),1000000)

fuzz:
	scripts/fuzz.sh "$(ONLY)"

demo:
	@go -C test run ./demo

bench:
	@scripts/need.sh mosquitto curl flock:util-linux
	@go -C test run ./bench $(ONLY)

lint: $(LINT)
	@scripts/need.sh shellcheck
	$(LINT) run
	cd test && $(LINT) run
	$(IN_FLEET) $(LINT) run
	GOARCH=arm go vet ./...
	go mod tidy -diff
	go -C test mod tidy -diff
	go -C fleet mod tidy -diff
	shellcheck .ci/run $$(find . '(' -name '*.sh' -o -name '*.bash' ')' -not -path './vendor/*' -not -path './bin/*' -not -path './.git/*')

nfpm:
	@scripts/nfpm.sh --version >/dev/null

# Building the linter takes minutes, so conda-forge's build is taken where it can be had.
$(LINT):
	{ command -v micromamba >/dev/null && \
		micromamba create -qy -p $(LINT_DIR) --override-channels -c conda-forge golangci-lint=$(LINT_VERSION:v%=%) && $@ version; } || \
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# These take existing checkouts and a release: see docs/yocto.md and docs/buildroot.md.
RELEASE ?= dist
.PHONY: check-yocto check-buildroot
check-yocto:
	@scripts/need.sh python3 git gawk chrpath diffstat cpio file wget lz4 zstd xz:xz-utils rpcgen:rpcsvc-proto g++:build-essential \
		pseudo rpm qemu-arm-static:qemu-user-static /usr/lib/locale/en_US.utf8/LC_CTYPE:locales-all
	scripts/check-yocto.sh "$(BITBAKE)" "$(OE_CORE)" "$(RELEASE)"

check-buildroot:
	@scripts/need.sh bc cpio file rsync unzip wget flake8 shellcheck g++:build-essential qemu-arm-static:qemu-user-static \
		/usr/share/doc/python3-magic/copyright:python3-magic
	scripts/check-buildroot.sh "$(BUILDROOT)" "$(RELEASE)"

clean:
	rm -rf bin dist

# The agent on an ARM kernel under QEMU: see docs/power-cuts.md.
SEED ?= 1
CUTS ?= 200
MEMORY ?= 64
ARM_TOOLS := qemu-system-arm socat mosquitto minisign
ARM_TEST := go -C test test -tags qemu -count=1 -v ./arm -seed $(SEED) -memory $(MEMORY)

.PHONY: image powercut test-arm

image:
	scripts/image.sh bin/image

powercut:
	@scripts/need.sh $(ARM_TOOLS)
	$(ARM_TEST) -timeout 0 -run '^TestUpdatesAndPowerCuts$$' -cuts $(CUTS)

test-arm:
	@scripts/need.sh $(ARM_TOOLS)
	$(ARM_TEST) -timeout 20m
