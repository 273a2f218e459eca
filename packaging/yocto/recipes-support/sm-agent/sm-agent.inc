# What both recipes share. Each sets SM_AGENT_BINARY, for the device, and
# SM_AGENT_NATIVE_BINARY, which checks the settings on the build host.

SUMMARY = "Software management agent for small Linux devices"
DESCRIPTION = "Installs, removes and lists software on command, survives power cuts, and can replace itself over the air."
SECTION = "admin"

# The licence of Go's own library has the same text as those of golang.org/x.
LICENSE = "Apache-2.0 & BSD-2-Clause & BSD-3-Clause & MIT & (EPL-2.0 | BSD-3-Clause)"
LIC_FILES_CHKSUM = "\
    file://LICENSE;md5=3b83ef96387f14655fc854ddc3c6bd57 \
    file://vendor/github.com/coreos/go-systemd/v22/LICENSE;md5=19cbd64715b51267a47bf3750cc6a8a5 \
    file://vendor/github.com/eclipse/paho.mqtt.golang/LICENSE;md5=dcdb33474b60c38efd27356d8f2edec7 \
    file://vendor/github.com/eclipse/paho.mqtt.golang/edl-v10;md5=3adfcc70f5aeb7a44f3f9b495aa1fbf3 \
    file://vendor/github.com/gorilla/websocket/LICENSE;md5=c007b54a1743d596f46b2748d9f8c044 \
    file://vendor/github.com/valyala/fastjson/LICENSE;md5=7780bf961575e8d21fbfb56f09632be7 \
    file://vendor/golang.org/x/crypto/LICENSE;md5=7998cb338f82d15c0eff93b7004d272a \
    file://vendor/golang.org/x/net/LICENSE;md5=7998cb338f82d15c0eff93b7004d272a \
    file://vendor/golang.org/x/sync/LICENSE;md5=7998cb338f82d15c0eff93b7004d272a \
    file://vendor/golang.org/x/sys/LICENSE;md5=7998cb338f82d15c0eff93b7004d272a \
"

require sm-agent-release.inc

inherit goarch systemd update-rc.d

# Words of the form key=value, quoted as in a shell, for the settings file.
SM_AGENT_SETTINGS ??= ""
# A file of minisign public keys. It turns self-update on.
SM_AGENT_TRUST_KEYS ??= ""

# Go's code for ARMv6 and later needs an FPU. It has none for 32-bit ARMv8, which runs that for ARMv7.
SM_AGENT_GOARM = "${@'5' if d.getVar('TARGET_FPU') == 'soft' else d.getVar('TARGET_GOARM') or '7'}"

# The binary is static and stripped, and no C goes into it.
INHIBIT_DEFAULT_DEPS = "1"
INHIBIT_PACKAGE_STRIP = "1"
INHIBIT_PACKAGE_DEBUG_SPLIT = "1"
do_configure[noexec] = "1"

SYSTEMD_SERVICE:${PN} = "sm-agent.service"
INITSCRIPT_NAME = "sm-agent"
INITSCRIPT_PARAMS = "defaults 90 10"
CONFFILES:${PN} = "${sysconfdir}/sm-agent/sm-agent.conf"
FILES:${PN} += "${systemd_system_unitdir} ${datadir}/sm-agent"
RRECOMMENDS:${PN} = "ca-certificates"

python sm_agent_write_settings() {
    import shlex
    import shutil
    import subprocess

    settings = {'trust-keys': d.expand('${sysconfdir}/sm-agent/trust-keys')} if d.getVar('SM_AGENT_TRUST_KEYS') else {}
    try:
        words = shlex.split(d.getVar('SM_AGENT_SETTINGS'))
    except ValueError as error:
        bb.fatal('SM_AGENT_SETTINGS: %s' % error)
    for word in words:
        key, _, value = word.partition('=')
        if not key or not value:
            bb.fatal('SM_AGENT_SETTINGS: "%s" is not of the form key=value' % word)
        settings[key.lower().replace('_', '-')] = value

    conf = shutil.copy(d.expand('${S}/packaging/sm-agent.conf'), d.getVar('B'))
    with open(conf, 'a') as file:
        for key, value in settings.items():
            # The file has no escapes, so the quotes must be ones that the value lacks.
            quote = next((q for q in '"\'' if q not in value), '')
            if not quote and (value[0] in '"\'' or '#' in value):
                bb.fatal('SM_AGENT_SETTINGS: the file cannot hold the value of %s, which has both kinds of quote' % key)
            file.write('%s = %s%s%s\n' % (key, quote, value, quote))
    with open(d.expand('${B}/state-dir.conf'), 'w') as file:
        if 'state-dir' in settings:
            file.write('[Unit]\nRequiresMountsFor="%s"\n' % settings['state-dir'].replace('%', '%%'))

    # With a wrong setting the agent would not start, on a device that nobody can reach.
    if words:
        command = [d.getVar('SM_AGENT_NATIVE_BINARY'), 'settings', '--config', conf, '--socket=none', d.expand('--state-dir=${B}/none')]
        check = subprocess.run(command, env={}, capture_output=True, text=True)
        if check.returncode:
            bb.fatal('SM_AGENT_SETTINGS: ' + check.stderr)
}
do_compile[postfuncs] += "sm_agent_write_settings"

do_install() {
	install -D -m 755 ${SM_AGENT_BINARY} ${D}${bindir}/sm-agent
	install -D -m 600 ${B}/sm-agent.conf ${D}${sysconfdir}/sm-agent/sm-agent.conf
	install -D -m 644 -t ${D}${mandir}/man8 ${S}/packaging/sm-agent.8
	if [ -n "${SM_AGENT_TRUST_KEYS}" ]; then
		install -m 644 "${SM_AGENT_TRUST_KEYS}" ${D}${sysconfdir}/sm-agent/trust-keys
	fi

	# The classes take away what the image's init does not use.
	install -D -m 755 ${S}/packaging/sysv/sm-agent.sh ${D}${sysconfdir}/init.d/sm-agent
	install -D -m 644 -t ${D}${systemd_system_unitdir} ${S}/packaging/systemd/*.service
	sed -i 's|/usr/bin/sm-agent|${bindir}/sm-agent|' ${D}${sysconfdir}/init.d/sm-agent ${D}${systemd_system_unitdir}/*.service
	if [ -s ${B}/state-dir.conf ]; then
		install -D -m 644 -t ${D}${systemd_system_unitdir}/sm-agent.service.d ${B}/state-dir.conf
		install -D -m 644 -t ${D}${systemd_system_unitdir}/sm-agent-mapper.service.d ${B}/state-dir.conf
	fi
	if ${@bb.utils.contains('DISTRO_FEATURES', 'systemd', 'true', 'false', d)}; then
		install -D -m 644 -t ${D}${datadir}/sm-agent ${S}/packaging/systemd/archive-only.conf
	fi
}
do_install[file-checksums] += "${@'${SM_AGENT_TRUST_KEYS}:True' if d.getVar('SM_AGENT_TRUST_KEYS') else ''}"

# These two come before the code of the classes, which would stop the agent at an
# upgrade that it may itself be installing. A reload waits for the install.
pkg_prerm:${PN}() {
#!/bin/sh
case "$1 $PKG_UPGRADE" in
*upgrade* | *" 1") exit 0 ;;
esac
}

pkg_postinst:${PN}() {
#!/bin/sh
if [ -z "$D" ] && systemctl --quiet is-active sm-agent-mapper.service 2>/dev/null; then
	systemctl daemon-reload
	systemctl --no-block reload sm-agent-mapper.service
fi
if [ -z "$D" ] && systemctl --quiet is-active sm-agent.service 2>/dev/null; then
	systemctl daemon-reload
	systemctl --no-block reload sm-agent.service
	exit 0
elif [ -z "$D" ] && [ -x ${sysconfdir}/init.d/sm-agent ]; then
	${sysconfdir}/init.d/sm-agent reload || true
fi
}
