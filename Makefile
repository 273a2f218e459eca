VERSION ?=
TAGS ?=
export VERSION TAGS

PREFIX ?= /usr
BINDIR ?= $(PREFIX)/bin
UNITDIR ?= $(PREFIX)/lib/systemd/system
CONF := $(DESTDIR)/etc/sm-agent/sm-agent.conf

# What the tests run, as COMMAND[:PACKAGE]. The race detector needs a C compiler.
TEST_TOOLS := mosquitto mosquitto_pub:mosquitto-clients qemu-arm-static:qemu-user-static \
	minisign curl gcc:build-essential flock:util-linux script:bsdutils mount \
	busybox bsdtar:libarchive-tools git python3 /usr/share/zoneinfo/UTC:tzdata

LINT_VERSION := v2.12.2
LINT := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)/golangci-lint

.PHONY: build dist install test demo bench lint clean

build:
	scripts/build.sh bin/sm-agent

dist:
	scripts/cross-build.sh

# An existing binary is installed as it is, so that "make build VERSION=1.2.3"
# and then "sudo make install" keeps the version and needs no Go for root.
install: $(if $(VERSION)$(TAGS),build,$(if $(wildcard bin/sm-agent),,build))
	install -D -m 755 bin/sm-agent "$(DESTDIR)$(BINDIR)/sm-agent"
	install -D -m 644 packaging/systemd/sm-agent.service "$(DESTDIR)$(UNITDIR)/sm-agent.service"
	sed -i 's|/usr/bin/sm-agent|$(BINDIR)/sm-agent|' "$(DESTDIR)$(UNITDIR)/sm-agent.service"
	test -e "$(CONF)" || test -L "$(CONF)" || install -D -m 600 packaging/sm-agent.conf "$(CONF)"

# The black-box tests run against the release build, and then against a build
# with the race detector, less those that are about the release files.
test:
	@scripts/need.sh $(TEST_TOOLS)
	CGO_ENABLED=1 go test -race ./...
	go -C test test -count=1 -timeout 20m ./...
	RIG_RACE=1 go -C test test -count=1 -timeout 20m -skip '^TestRelease' ./blackbox

demo:
	@go -C test run ./demo

bench:
	@scripts/need.sh mosquitto curl flock:util-linux
	@go -C test run ./bench $(ONLY)

lint: $(LINT)
	@scripts/need.sh shellcheck
	$(LINT) run
	cd test && $(LINT) run
	GOARCH=arm go vet ./...
	go mod tidy -diff
	go -C test mod tidy -diff
	shellcheck .ci/run $$(find . -name '*.sh' -not -path './.git/*')

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

clean:
	rm -rf bin dist
