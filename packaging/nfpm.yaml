# dist.sh stages the files and sets the variables.
name: st2
arch: ${ARCH}
version: ${DEB_VERSION}
version_schema: none
section: net
priority: optional
maintainer: The st2 authors
homepage: https://github.com/st2-net/st2
license: MIT
description: |
  router for ST-II, the Internet Stream Protocol (RFC 1190)
  st-agent carries streams from one origin to many targets, with reserved
  bandwidth. st-origin and st-target send and receive them, and stctl shows
  what an agent is doing.
depends:
  - systemd | systemd-standalone-sysusers | systemd-sysusers
contents:
  - src: ${STAGE}/usr
    dst: /usr
    type: tree
    expand: true
  - src: packaging/default.toml
    dst: /etc/st-agent/st-agent.toml
    type: config|noreplace
    file_info:
      mode: 0644
scripts:
  postinstall: packaging/deb/postinst
  preremove: packaging/deb/prerm
  postremove: packaging/deb/postrm
