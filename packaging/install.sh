#!/bin/sh
# The one list of what is installed where, for make install, the .deb and the tarball.
# usage: install.sh install BINARIES NATIVE | install.sh uninstall
# NATIVE holds commands that run on this machine, to describe themselves.
set -eu
umask 022

commands='st-agent st-origin st-target stctl'
root=${DESTDIR:-}$PREFIX
doc=$root/share/doc/st2
config=${DESTDIR:-}$SYSCONFDIR/st-agent/st-agent.toml
unit=$root/lib/systemd/system/st-agent.service
users=$root/lib/sysusers.d/st-agent.conf

# described COMMAND KIND prints where that description goes.
described() {
	case $2 in
	man) echo "$root/share/man/man1/$1.1" ;;
	bash) echo "$root/share/bash-completion/completions/$1" ;;
	fish) echo "$root/share/fish/vendor_completions.d/$1.fish" ;;
	zsh) echo "$root/share/zsh/${ZSH_FUNCTIONS:-site-functions}/_$1" ;;
	esac
}

# put FILE COMMAND... installs what the command prints.
put() {
	file=$1
	shift
	mkdir -p "$(dirname "$file")"
	"$@" >"$file"
}

install_all() {
	if [ ! -x "$1/stctl" ]; then
		echo "$1/stctl is not built: run make build first" >&2
		exit 1
	fi
	for command in $commands; do
		install -D -m 755 "$1/$command" "$root/bin/$command"
		for kind in man bash zsh fish; do
			put "$(described "$command" "$kind")" "$2/$command" --generate "$kind"
		done
	done
	put "$unit" sed -e "s|/usr/bin/|$PREFIX/bin/|" -e "s|/usr/share/|$PREFIX/share/|" \
		-e "s|/etc/st-agent/|$SYSCONFDIR/st-agent/|" packaging/st-agent.service
	put "$users" cat packaging/sysusers.conf
	# The checkout's layout, so that the pages' links to each other hold.
	for page in LICENSE README.md docs/*.* packaging/st-agent.toml packaging/wireshark/st2.lua; do
		put "$doc/$page" cat "$page"
	done
	[ -e "$config" ] || put "$config" cat packaging/default.toml
}

uninstall_all() {
	for command in $commands; do
		rm -f "$root/bin/$command"
		for kind in man bash zsh fish; do
			rm -f "$(described "$command" "$kind")"
		done
	done
	rm -rf "$unit" "$users" "$doc"
	if cmp -s packaging/default.toml "$config"; then
		rm "$config"
		rmdir --ignore-fail-on-non-empty "$(dirname "$config")"
	elif [ -e "$config" ]; then
		echo "kept $config, which has been edited" >&2
	fi
}

action=$1
shift
"${action}_all" "$@"
