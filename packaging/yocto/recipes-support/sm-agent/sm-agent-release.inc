# Finds the files of a release. Its SHA256SUMS gives the version and the checksums.

# The folder that "make dist" wrote, or the URL of a copy.
SM_AGENT_RELEASE ??= ""
# With a URL, a local copy of its SHA256SUMS.
SM_AGENT_SUMS ??= "${SM_AGENT_RELEASE}/SHA256SUMS"
# The files that a recipe needs beside the source archive.
SM_AGENT_BINARIES ?= ""

def sm_agent_sums(d):
    import re
    path = d.getVar('SM_AGENT_SUMS').removeprefix('file://')
    if not d.getVar('SM_AGENT_RELEASE'):
        raise bb.parse.SkipRecipe('set SM_AGENT_RELEASE to the folder or URL of a release')
    if '://' in path:
        raise bb.parse.SkipRecipe('with a URL, set SM_AGENT_SUMS to a local copy of the SHA256SUMS of the release')
    if not os.path.isabs(path):
        raise bb.parse.SkipRecipe('%s is not an absolute path' % path)
    bb.parse.mark_dependency(d, path)
    try:
        with open(path, 'rb') as file:
            data = file.read()
    except OSError as error:
        raise bb.parse.SkipRecipe('cannot read the checksums of the release: %s' % error)
    text = data.decode('utf-16' if data[:2] in (b'\xff\xfe', b'\xfe\xff') else 'utf-8-sig', 'replace')
    return {name: digest.lower() for digest, name in re.findall(r'([0-9a-fA-F]{64}) [ *](\S+)', text)}

python () {
    sums = sm_agent_sums(d)
    archives = [name for name in sums if name.startswith('sm-agent-') and name.endswith('.tar.gz')]
    if len(archives) != 1:
        raise bb.parse.SkipRecipe(d.expand('${SM_AGENT_SUMS} must name one sm-agent-VERSION.tar.gz'))
    version = archives[0][len('sm-agent-'):-len('.tar.gz')]
    d.setVar('SM_AGENT_VERSION', version)
    # To a package manager, "-" starts the revision, and "~" a pre-release.
    d.setVar('PV', version.replace('-', '~'))

    site = d.getVar('SM_AGENT_RELEASE').removeprefix('file://').rstrip('/')
    if '://' not in site:
        d.prependVar('FILESEXTRAPATHS', site + ':')
    for name in archives + sorted(set(d.getVar('SM_AGENT_BINARIES').split())):
        if name not in sums:
            raise bb.parse.SkipRecipe(d.expand('${SM_AGENT_SUMS} does not name ' + name))
        # The names of the binaries have no version, so each release gets a folder in DL_DIR.
        uri = '%s/%s;downloadfilename=sm-agent/%s/%s' % (site, name, version, name) if '://' in site else 'file://' + name
        d.prependVar('SRC_URI', '%s;sha256sum=%s;subdir=release ' % (uri, sums[name]))
}

# BitBake checks no sum of a file:// URL.
python sm_agent_verify() {
    fetcher = bb.fetch2.Fetch(d.getVar('SRC_URI').split(), d)
    for url in fetcher.urls:
        want, path = fetcher.ud[url].parm.get('sha256sum'), fetcher.localpath(url)
        if want and bb.utils.sha256_file(path) != want:
            bb.fatal('%s does not have the SHA-256 that SHA256SUMS gives' % path)
}
do_unpack[prefuncs] += "sm_agent_verify"

# scarthgap has no UNPACKDIR.
SM_AGENT_UNPACKED = "${@d.getVar('UNPACKDIR') or d.getVar('WORKDIR')}/release"
S = "${SM_AGENT_UNPACKED}/sm-agent-${SM_AGENT_VERSION}"
B = "${WORKDIR}/build"
