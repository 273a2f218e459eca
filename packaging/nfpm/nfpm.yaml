# scripts/package.sh runs this in a folder that "make install" has filled.
name: sm-agent
version: ${VERSION}
arch: ${PACKAGE_ARCH}
platform: linux
section: admin
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |-
  Software management agent for small Linux devices
  It installs, removes and lists software on command, survives power cuts,
  and can replace itself over the air.
recommends: [ca-certificates]
rpm:
  buildhost: localhost
contents:
  - {src: usr, dst: /usr, type: tree}
  - {src: etc/sm-agent/sm-agent.conf, dst: /etc/sm-agent/sm-agent.conf, type: config|noreplace, file_info: {mode: 0600}}
  - {src: sm-agent.sh, dst: /etc/init.d/sm-agent, packager: ipk, file_info: {mode: 0755}}
scripts:
  postinstall: postinstall.sh
  preremove: preremove.sh
  postremove: postremove.sh
