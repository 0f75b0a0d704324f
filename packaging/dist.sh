#!/bin/sh
# Makes a tarball and a .deb of the commands in bin/ARCH.
# usage: dist.sh ARCH OUTPUT
set -eu
umask 022

arch=$1 output=$2
version=$(bin/stctl --version)
version=${version##* }
version=${version#v}
case $version in
[0-9]*) ;;
*)
	echo "these sources have no git history to take a version from: give one, as in make dist VERSION=v1.0.0" >&2
	exit 1
	;;
esac
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$output"
rm -f "$output"/st2_*_"$arch".deb "$output"/st2_*_"$arch".tar.gz

# The tarball unpacks into /usr/local. It has no configuration, which unpacking would overwrite.
name=st2_${version}_$arch
DESTDIR=$stage/tar PREFIX=/usr/local SYSCONFDIR=/etc packaging/install.sh install "bin/$arch" bin
cp packaging/default.toml "$stage/tar/usr/local/share/doc/st2/packaging/"
mv "$stage/tar/usr/local" "$stage/$name"
tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$output/$name.tar.gz" "$name"

DESTDIR=$stage/deb PREFIX=/usr SYSCONFDIR=/etc ZSH_FUNCTIONS=vendor-completions packaging/install.sh install "bin/$arch" bin
gzip -9n "$stage"/deb/usr/share/man/man1/*
cp LICENSE "$stage/deb/usr/share/doc/st2/copyright"
# To dpkg, a tilde marks a pre-release and a dash starts the packager's revision.
version=$(echo "$version" | sed 's/-/~/; s/-/./g')
STAGE=$stage/deb ARCH=$arch DEB_VERSION=$version $NFPM package --config packaging/nfpm.yaml --packager deb --target "$output/st2_${version}_$arch.deb"
