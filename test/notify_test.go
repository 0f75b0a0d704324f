package test

import (
	"net"
	"os"
	"regexp"
	"syscall"
	"testing"
	"time"
)

// notifySocket stands for systemd's. The function reads one report, which must match.
func (b *bed) notifySocket(name string) (path string, expect func(pattern string)) {
	path = b.Path(name)
	conn := must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path}))
	b.t.Cleanup(func() { _ = conn.Close() })
	b.Must(os.Chmod(path, 0o666))
	return path, func(pattern string) {
		b.t.Helper()
		b.Must(conn.SetReadDeadline(time.Now().Add(time.Minute)))
		report := make([]byte, 4096)
		n, err := conn.Read(report)
		if err != nil || !regexp.MustCompile(pattern).Match(report[:n]) {
			b.t.Fatalf("the agent reports %q (%v), not %q", report[:n], err, pattern)
		}
	}
}

func TestTheAgentTellsTheServiceManagerItsState(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	h := b.Host("H")
	path, expect := b.notifySocket("notify")
	launch := func(path string) *process {
		cmd := h.Command("st-agent", "--config", "agent.toml")
		cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+path)
		return h.Launch(cmd)
	}
	configure := func(text string) { b.Must(os.WriteFile(b.Path("agent.toml"), []byte(text), 0o600)) }

	configure("")
	agent := launch(path)
	expect("^READY=1\nSTATUS=running\n$")
	run(h, "stctl streams").Expect(0, "no streams")
	for _, step := range [][2]string{{"nonsense", "running with the old"}, {"", "running\n"}} {
		configure(step[0])
		b.Must(agent.Signal(syscall.SIGHUP))
		expect("^RELOADING=1\nMONOTONIC_USEC=[1-9][0-9]+\n$")
		expect("^READY=1\nSTATUS=" + step[1])
	}
	agent.Stop(syscall.SIGTERM, 0)
	expect("^STOPPING=1\n$")

	launch(b.Path("missing")).Await("check NOTIFY_SOCKET")
	run(h, "stctl streams").Expect(0, "no streams")
}
