// Package testbed runs the real commands on a lab network, for the demo, the
// tests and the benchmarks.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/lab"
	"github.com/st2-net/st2/stagent/client"
)

// patience only ever delays a failure, so it allows for a very busy machine.
const patience = 60 * time.Second

// Bed is a network of hosts, and a directory for their files.
type Bed struct {
	Dir string
	// Bin is the directory that the commands are taken from.
	Bin   string
	Hosts []*Host
	// Started lists every process, for those who want their output.
	Started []*Process

	ctx  context.Context
	lab  *lab.Lab
	fail func(error)
	// sockets would keep their namespaces alive.
	sockets []io.Closer
}

// New takes the commands from the directory bin. Its methods report errors by
// calling fail, which must not return.
func New(ctx context.Context, bin string, fail func(error)) *Bed {
	b := &Bed{ctx: ctx, lab: lab.New(), Bin: bin, fail: fail}
	var err error
	b.Dir, err = os.MkdirTemp("", "st2-")
	b.Must(err)
	return b
}

// Close removes everything.
func (b *Bed) Close() error {
	for _, socket := range b.sockets {
		// A feed that was stopped has closed its own.
		_ = socket.Close()
	}
	return errors.Join(b.lab.Close(), os.RemoveAll(b.Dir))
}

// Must fails unless err is nil.
func (b *Bed) Must(err error) {
	if err != nil {
		b.fail(err)
	}
}

// Eventually waits for a condition.
func (b *Bed) Eventually(what string, holds func() bool) {
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 20*time.Millisecond) {
		if b.Must(b.ctx.Err()); time.Now().After(deadline) {
			b.fail(fmt.Errorf("waited %v in vain until %s", patience, what))
		}
		time.Sleep(pause)
	}
}

// Host is a namespace that may run an agent.
type Host struct {
	*lab.Node
	// Client talks to the host's agent, whose process is Agent.
	*client.Client
	Agent  *Process
	Socket string
	bed    *Bed
}

// Host returns the host with this name, creating it if need be.
func (b *Bed) Host(name string) *Host {
	if i := slices.IndexFunc(b.Hosts, func(h *Host) bool { return h.Name == name }); i >= 0 {
		return b.Hosts[i]
	}
	node, err := b.lab.Node(name)
	b.Must(err)
	socket := filepath.Join(b.Dir, name+".sock")
	h := &Host{Node: node, Client: client.New(socket), Socket: socket, bed: b}
	b.Hosts = append(b.Hosts, h)
	return h
}

// Wire joins two hosts on 10.0.n.0/24, as .1 and .2. Each end is named to-HOST,
// after the other.
func (b *Bed) Wire(n int, first, second *Host) {
	b.Must(b.lab.Wire(
		lab.End{Node: first.Node, Name: "to-" + second.Name, Addr: fmt.Sprintf("10.0.%d.1/24", n)},
		lab.End{Node: second.Node, Name: "to-" + first.Name, Addr: fmt.Sprintf("10.0.%d.2/24", n)},
	))
}

// WireThroughSwitch is Wire with a default Linux bridge in the middle, so that
// each end has a carrier of its own. It returns the bridge's host, whose ports
// are named to-HOST too.
func (b *Bed) WireThroughSwitch(n int, first, second *Host) *Host {
	bridge, ends := b.Host(fmt.Sprintf("switch%d", n)), [2]*Host{first, second}
	for i, h := range ends {
		b.Must(b.lab.Wire(
			lab.End{Node: h.Node, Name: "to-" + ends[1-i].Name, Addr: fmt.Sprintf("10.0.%d.%d/24", n, i+1)},
			lab.End{Node: bridge.Node, Name: "to-" + h.Name},
		))
	}
	bridge.bridge("to-"+first.Name, "to-"+second.Name)
	return bridge
}

// LAN joins hosts, by name, to a default Linux bridge in a host of its own.
// Each gets an interface named after the LAN, and the last address byte given.
func (b *Bed) LAN(name, prefix string, members map[string]byte) *Host {
	bridge, network := b.Host(name), netip.MustParsePrefix(prefix)
	var ports []string
	for _, member := range slices.Sorted(maps.Keys(members)) {
		addr := network.Addr().As4()
		addr[3], ports = members[member], append(ports, "to-"+member)
		b.Must(b.lab.Wire(
			lab.End{Node: b.Host(member).Node, Name: name, Addr: netip.PrefixFrom(netip.AddrFrom4(addr), network.Bits()).String()},
			lab.End{Node: bridge.Node, Name: "to-" + member},
		))
	}
	bridge.bridge(ports...)
	return bridge
}

// bridge keeps packets in order, as a real switch does, even with a qdisc before
// it or on it.
func (h *Host) bridge(ports ...string) {
	h.bed.Must(h.Bridge("br0", ports...))
	h.bed.Must(h.Do(func() error {
		for _, port := range ports {
			i, err := net.InterfaceByName(port)
			if err != nil {
				return err
			}
			kernel.ReceiveInOrder(i.Index)
			kernel.SendInOrder(i.Index)
		}
		return nil
	}))
}

// Via adds routes through a gateway. Later calls for one prefix are alternatives.
func (h *Host) Via(gateway string, metric int, prefixes ...string) {
	for _, prefix := range prefixes {
		h.bed.Must(h.Route(prefix, gateway, metric))
	}
}

// Process is a command that has been started.
type Process struct {
	*lab.Process
	// Label is the host and the command line.
	Label string
	bed   *Bed
}

// Command prepares one of our commands, pointed at the host's agent, or any other.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	if strings.HasPrefix(name, "st-") || name == "stctl" {
		name = filepath.Join(h.bed.Bin, name)
	}
	cmd := exec.Command(name, args...)
	cmd.Env, cmd.Dir = append(os.Environ(), "ST_SOCKET="+h.Socket), h.bed.Dir
	return cmd
}

// Launch starts a prepared command.
func (h *Host) Launch(cmd *exec.Cmd) *Process {
	started, err := h.Start(cmd)
	h.bed.Must(err)
	p := &Process{started, h.Name + "$ " + filepath.Base(cmd.Path) + " " + strings.Join(cmd.Args[1:], " "), h.bed}
	h.bed.Started = append(h.bed.Started, p)
	return p
}

// Run starts a command, and does not wait for it.
func (h *Host) Run(name string, args ...string) *Process { return h.Launch(h.Command(name, args...)) }

// StartAgent returns when the agent is ready.
func (h *Host) StartAgent(args ...string) {
	h.Agent = h.Run("st-agent", args...)
	h.Agent.Await("msg=ready")
}

// StartTarget returns when st-target is listening.
func (h *Host) StartTarget(args ...string) *Process {
	p := h.Run("st-target", args...)
	p.Await("listening")
	return p
}

// Await waits until the process has printed text.
func (p *Process) Await(text string) {
	p.bed.Eventually(fmt.Sprintf("%q comes from %s", text, p.Label), func() bool {
		exited := p.Exited()
		printed := strings.Contains(p.Output(), text)
		if exited && !printed {
			p.bed.fail(fmt.Errorf("%s ended without saying %q:\n%s", p.Label, text, p.Output()))
		}
		return printed
	})
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.Done():
		return true
	default:
		return false
	}
}

// Expect waits for the process to exit with status, having printed each of
// texts, and returns all that it printed.
func (p *Process) Expect(status int, texts ...string) string {
	ctx, cancel := context.WithTimeout(p.bed.ctx, patience)
	defer cancel()
	got, err := p.Wait(ctx)
	if err != nil {
		p.bed.fail(fmt.Errorf("%s did not end: %w", p.Label, err))
	}
	if got != status {
		p.bed.fail(fmt.Errorf("%s exited %d, not %d:\n%s", p.Label, got, status, p.Output()))
	}
	for _, text := range texts {
		p.Await(text)
	}
	return p.Output()
}

// Stop sends a signal and expects the given exit status.
func (p *Process) Stop(signal os.Signal, status int, texts ...string) {
	p.bed.Must(p.Signal(signal))
	p.Expect(status, texts...)
}
