# Installs the static binary of a release, so it needs no Go.

require sm-agent.inc

PROVIDES = "sm-agent"
RPROVIDES:${PN} = "sm-agent"
RCONFLICTS:${PN} = "sm-agent"
COMPATIBLE_HOST = "(arm|aarch64|x86_64)-.*linux.*"

SM_AGENT_TARGET = "${TARGET_GOARCH}"
SM_AGENT_TARGET:arm = "armv${SM_AGENT_GOARM}"
SM_AGENT_BINARIES = "sm-agent-linux-${SM_AGENT_TARGET} ${@'sm-agent-linux-${BUILD_GOARCH}' if d.getVar('SM_AGENT_SETTINGS') else ''}"
SM_AGENT_BINARY = "${B}/sm-agent-linux-${SM_AGENT_TARGET}"
SM_AGENT_NATIVE_BINARY = "${B}/sm-agent-linux-${BUILD_GOARCH}"

# A download is not executable, and keeps the folder that it has in DL_DIR.
do_compile() {
	find ${SM_AGENT_UNPACKED} -name 'sm-agent-linux-*' -exec install -m 755 {} ${B} \;
}
