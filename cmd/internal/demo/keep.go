package demo

import (
	"strings"
	"syscall"
)

// tour is what to suggest on a network that stays up.
type tour struct {
	// via is a host that the stream passes, and listings are stctl's commands that suit it.
	via      string
	listings []string
	// flags are more for st-origin.
	flags   string
	targets []member
}

// keep returns at an interrupt. The commands that it prints need not enter a
// namespace, for a control socket is a file that can be reached from any.
func (d *demo) keep(t tour) {
	d.Must(d.live.Signal(syscall.SIGINT))
	d.Eventually("the feed ends", d.live.Exited)
	d.RandomFile("file", 10_000_000)
	origin := "st-origin --socket A.sock --rate 20M" + t.flags
	for _, target := range t.targets {
		target.StartTarget("--sap", "7", "received-"+target.Name)
		origin += " --to " + target.address + ":7"
	}
	d.printf("\nThe network stays up. Each host's agent is at NAME.sock, and %s and %s append what comes\n"+
		"to SAP 7 to received-NAME. Try these in another terminal:\n\n", t.targets[0].Name, t.targets[1].Name)
	d.printf("  cd %s\n  PATH=%s:$PATH\n  %s file &\n", quoted(d.Dir), quoted(d.Bin), origin)
	d.printf("  sleep 1; stctl --socket A.sock streams\n")
	for _, listing := range t.listings {
		d.printf("  stctl --socket %s.sock %s\n", t.via, listing)
	}
	d.printf("\nCtrl-C here removes it all.\n")
	<-d.ctx.Done()
}

// quoted makes a path one word for a shell.
func quoted(path string) string {
	if strings.Trim(path, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-") == "" {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
