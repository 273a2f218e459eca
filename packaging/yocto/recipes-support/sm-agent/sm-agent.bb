# Builds the agent from the source archive of a release.

require sm-agent.inc

# Not the go classes: their cgo, PIE and shared runtime give a binary that is not static.
DEPENDS += "go-native"

SM_AGENT_BINARY = "${B}/sm-agent"
SM_AGENT_NATIVE_BINARY = "${B}/sm-agent-native"
GOCACHE ?= "${B}/cache"

python () {
    if not d.getVar('SM_AGENT_GO_FITS'):
        raise bb.parse.SkipRecipe(d.expand('it needs Go 1.26, and this release has ${GOVERSION}: use sm-agent-bin'))
}

do_compile() {
	export GOENV=off GOWORK=off GOTOOLCHAIN=local GOPROXY=off GOFLAGS=-mod=vendor
	export GOCACHE="${GOCACHE}" GOPATH="${B}/path" VERSION="${SM_AGENT_VERSION}"
	GOARCH=${TARGET_GOARCH} GOARM=${SM_AGENT_GOARM} GO386=${TARGET_GO386} GOMIPS=${TARGET_GOMIPS} \
		${S}/scripts/build.sh ${SM_AGENT_BINARY}
	if ${@'true' if d.getVar('SM_AGENT_SETTINGS') else 'false'}; then
		${S}/scripts/build.sh ${SM_AGENT_NATIVE_BINARY}
	fi
}
