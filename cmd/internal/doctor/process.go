package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/stagent/client"
)

// capabilities are those that an agent can use, with what each is for.
var capabilities = []struct {
	name, use string
	// bits has CAP_SYS_ADMIN too where the kernel takes that instead.
	bits uint64
}{
	{"CAP_NET_RAW", "links and peers by protocol 5", 1 << unix.CAP_NET_RAW},
	{"CAP_NET_ADMIN", "the TUN device, the gateway and the guarantee", 1 << unix.CAP_NET_ADMIN},
	{"CAP_BPF", "the fast path", 1<<unix.CAP_BPF | 1<<unix.CAP_SYS_ADMIN},
	{"CAP_PERFMON", "the fast path", 1<<unix.CAP_PERFMON | 1<<unix.CAP_SYS_ADMIN},
}

// unreachable explains why the agent could not be asked.
func (r *report) unreachable(socket string, err error) {
	switch {
	case errors.Is(err, client.ErrNoAgent):
		r.add(Fault, "agent", "", "none is running at "+socket, "start st-agent, or name its socket with --socket or ST_SOCKET")
	case errors.Is(err, os.ErrPermission):
		r.add(Fault, "permissions", "", fmt.Sprintf("user %d may not use the control socket %s", os.Geteuid(), socket),
			"run as its owner, or join the group that st-agent names with --socket-group")
	case errors.Is(err, context.DeadlineExceeded):
		r.add(Fault, "agent", "", fmt.Sprintf("the one at %s has not answered in %v", socket, answerTime), "see whether it is stopped or starved of CPU, and restart it")
	default:
		r.add(Fault, "agent", "", err.Error(), "read its log, and restart it")
	}
}

// process checks the agent's process, and reports whether it shares our network
// namespace. If not, our view of the host and our own probes say nothing about it.
func (r *report) process(ctx context.Context, socket string) (sameNetwork bool) {
	r.ok("agent", "", "it answers at %s", socket)
	pid := listenerOf(ctx, socket)
	r.privileges("the agent", strconv.Itoa(pid))
	ours, errOurs := os.Readlink("/proc/self/ns/net")
	theirs, errTheirs := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", pid))
	if errOurs == nil && errTheirs == nil && ours != theirs {
		r.add(Warning, "agent", "", "it is in another network namespace, so some checks are left out", fmt.Sprintf("run nsenter -t %d -n stctl doctor", pid))
		return false
	}
	return true
}

// listenerOf gives the id of the process behind a socket, or 0.
func listenerOf(ctx context.Context, socket string) (pid int) {
	conn, err := (&net.Dialer{}).DialContext(ctx, "unix", socket)
	if err != nil {
		return 0
	}
	defer func() { _ = conn.Close() }()
	if raw, err := conn.(*net.UnixConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}

// privileges only warns, for an agent with nothing but UDP peers and overlays needs none.
func (r *report) privileges(who, pid string) {
	held, err := effectiveCapabilities(pid)
	if err != nil {
		r.add(Warning, "permissions", "", "the capabilities of "+who+" are hidden from this user", "run stctl doctor as root, where the agent's process can be seen")
		return
	}
	var names, lacks []string
	for _, c := range capabilities {
		if names = append(names, c.name); held&c.bits == 0 {
			lacks = append(lacks, fmt.Sprintf("%s (for %s)", c.name, c.use))
		}
	}
	if len(lacks) == 0 {
		r.ok("permissions", "", "%s has %s", who, strings.Join(names, ", "))
		return
	}
	r.add(Warning, "permissions", "", who+" lacks "+strings.Join(lacks, ", "),
		"run st-agent as root, or grant them with AmbientCapabilities= in its systemd unit; UDP peers and overlays need none")
}

func effectiveCapabilities(pid string) (uint64, error) {
	text, err := os.ReadFile("/proc/" + pid + "/status")
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), "\nCapEff:")
	line, _, _ := strings.Cut(rest, "\n")
	return strconv.ParseUint(strings.TrimSpace(line), 16, 64)
}
