################################################################################
#
# sm-agent
#
################################################################################

SM_AGENT_RELEASE = $(patsubst file://%,%,$(patsubst %/,%,$(call qstrip,$(BR2_PACKAGE_SM_AGENT_RELEASE))))
SM_AGENT_SUMS = $(or $(call qstrip,$(BR2_PACKAGE_SM_AGENT_SUMS)),$(SM_AGENT_RELEASE)/SHA256SUMS)
# The hash and the name of the source archive. tr takes out CRs and the zeros of UTF-16.
SM_AGENT_SUM := $(if $(wildcard $(SM_AGENT_SUMS)),$(shell tr -d '\000\r*' <$(SM_AGENT_SUMS) | \
	LC_ALL=C grep -aoE '[0-9a-fA-F]{64} +sm-agent-[^ ]+\.tar\.gz$$'))

SM_AGENT_VERSION = $(patsubst sm-agent-%.tar.gz,%,$(word 2,$(SM_AGENT_SUM)))
# The default for Go has a suffix, but this archive is vendored already.
# check-package RemoveDefaultPackageSourceVariable
SM_AGENT_SOURCE = sm-agent-$(SM_AGENT_VERSION).tar.gz
SM_AGENT_SITE = $(if $(findstring ://,$(SM_AGENT_RELEASE)),,file://)$(SM_AGENT_RELEASE)
SM_AGENT_LICENSE = Apache-2.0, BSD-2-Clause, BSD-3-Clause, MIT, EPL-2.0 or BSD-3-Clause (paho)
SM_AGENT_LICENSE_FILES = \
	LICENSE \
	vendor/github.com/coreos/go-systemd/v22/LICENSE \
	vendor/github.com/eclipse/paho.mqtt.golang/LICENSE \
	vendor/github.com/eclipse/paho.mqtt.golang/edl-v10 \
	vendor/github.com/gorilla/websocket/LICENSE \
	vendor/github.com/valyala/fastjson/LICENSE \
	vendor/golang.org/x/crypto/LICENSE \
	vendor/golang.org/x/net/LICENSE \
	vendor/golang.org/x/sync/LICENSE \
	vendor/golang.org/x/sys/LICENSE

ifneq ($(and $(BR2_PACKAGE_SM_AGENT),$(BR_BUILDING)$(filter source sm-agent-source,$(MAKECMDGOALS))),)
ifeq ($(filter /%,$(SM_AGENT_RELEASE))$(findstring ://,$(SM_AGENT_RELEASE)),)
$(error Set BR2_PACKAGE_SM_AGENT_RELEASE to the absolute path or the URL of a release)
else ifneq ($(findstring ://,$(SM_AGENT_SUMS)),)
$(error With a URL, set BR2_PACKAGE_SM_AGENT_SUMS to a local copy of the SHA256SUMS of the release)
else ifneq ($(words $(SM_AGENT_SUM)),2)
$(error $(SM_AGENT_SUMS) must exist, and name one sm-agent-VERSION.tar.gz)
endif
endif

# This tree is inside the archive, so sm-agent.hash cannot hold the archive's hash.
define SM_AGENT_WRITE_HASH
	mkdir -p $(SM_AGENT_DIR)
	echo "sha256  $(call LOWERCASE,$(firstword $(SM_AGENT_SUM)))  $(SM_AGENT_SOURCE)" >$(SM_AGENT_DIR)/.release.hash
endef
SM_AGENT_PRE_DOWNLOAD_HOOKS += SM_AGENT_WRITE_HASH

# Go's code for ARMv6 and later needs an FPU.
ifeq ($(BR2_arm):$(BR2_ARM_CPU_HAS_FPU),y:)
SM_AGENT_GO_ENV = GOARM=5
endif

# The script has the release flags.
define SM_AGENT_BUILD_CMDS
	$(HOST_GO_TARGET_ENV) $(SM_AGENT_GO_ENV) GOWORK=off TAGS= VERSION=$(SM_AGENT_DL_VERSION) \
		$(@D)/scripts/build.sh $(@D)/bin/sm-agent
endef

define SM_AGENT_INSTALL_TARGET_CMDS
	$(INSTALL) -D -m 0755 $(@D)/bin/sm-agent $(TARGET_DIR)/usr/bin/sm-agent
	$(INSTALL) -D -m 0600 $(@D)/packaging/sm-agent.conf $(TARGET_DIR)/etc/sm-agent/sm-agent.conf
endef

# The file may hold a password, and one from an overlay would be readable by all.
define SM_AGENT_PERMISSIONS
	/etc/sm-agent/sm-agent.conf f 600 0 0 - - - - -
endef

# Not the mapper's unit: Buildroot enables every unit that it finds.
define SM_AGENT_INSTALL_INIT_SYSTEMD
	$(INSTALL) -D -m 0644 $(@D)/packaging/systemd/sm-agent.service $(TARGET_DIR)/usr/lib/systemd/system/sm-agent.service
endef

define SM_AGENT_INSTALL_INIT_SYSV
	$(INSTALL) -D -m 0755 $(@D)/packaging/sysv/sm-agent.sh $(TARGET_DIR)/etc/init.d/S90sm-agent
endef

$(eval $(golang-package))

SM_AGENT_HASH_FILES += $(SM_AGENT_DIR)/.release.hash
