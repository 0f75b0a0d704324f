package yoid

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/driver"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// ServerConfig describes a rendezvous.
type ServerConfig struct {
	// Host and Port are as the members write them in Config.Rendezvous, for the spelling is
	// part of a group's identity. Host 0.0.0.0 stands for each address that this host
	// has at the start. Port 0 is any free port.
	Host string
	Port uint16
	// Names are the groups to serve.
	Names []string
	// Listen is the address to listen on. Unset, it is all of them.
	Listen netip.Addr
	// Servers lists all of the groups' rendezvous as HOST:PORT, this one too, where Host does
	// not resolve to them all. They keep each other told of members and roots.
	Servers []string
	// Heartbeat and Tune are as for the members.
	Heartbeat time.Duration
	Tune      map[string]string

	// These are for stream frames, and members learn them as they join. Zero is none.
	// MinBuffer is the least that a member keeps for replay, in bytes. A frame is dropped
	// once it has been queued for DiscardAge. A neighbor that takes fewer than
	// DiscardThreshold bytes a second loses frames, rather than hold up the group.
	MinBuffer        int
	DiscardAge       time.Duration
	DiscardThreshold int
}

// Server is a running rendezvous. A group that has formed outlives it.
type Server struct {
	host    *driver.Host
	machine *server
}

// Serve starts a rendezvous. ctx limits only the look-up of names.
func Serve(ctx context.Context, c ServerConfig) (*Server, error) {
	t, err := newTuning(c.Heartbeat, c.Tune)
	if err != nil {
		return nil, err
	}
	local, err := localAddresses()
	switch {
	case err != nil:
		return nil, err
	case c.Host == "" || len(c.Names) == 0 || slices.Contains(c.Names, ""):
		return nil, errors.New("a rendezvous needs its host, and the name of each group")
	case slices.ContainsFunc(c.Names, func(name string) bool { return strings.HasSuffix(strings.ToLower(name), ".rendezvous") }):
		return nil, errors.New(`a name that ends in ".rendezvous" is kept for the group that joins several rendezvous`)
	case c.MinBuffer < 0 || c.DiscardAge < 0 || c.DiscardThreshold < 0:
		return nil, errors.New("a group's buffer size, discard age and discard threshold cannot be negative")
	case len(c.Servers) > 0 && (c.Host == anyHost || c.Port == 0):
		return nil, errors.New("several rendezvous need the host and port that the members use")
	}
	plan := driver.Plan{Listen: netip.AddrPortFrom(netip.IPv4Unspecified(), c.Port), Servers: c.Servers, Streams: true}
	if c.Listen.IsValid() && !c.Listen.IsUnspecified() {
		plan.Listen, local = netip.AddrPortFrom(c.Listen, c.Port), []netip.Addr{c.Listen}
	}
	if len(c.Servers) == 0 && c.Host != anyHost {
		plan.Servers = []string{net.JoinHostPort(c.Host, strconv.Itoa(max(1, int(c.Port))))}
	}
	s := &Server{}
	s.host, err = driver.ServePlan(ctx, plan, func(env core.Env) core.Machine {
		s.machine = newServer(env, t, groupTerms{c.DiscardThreshold, c.MinBuffer, c.DiscardAge}, c.groups(env, local))
		return s.machine
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

const anyHost = "0.0.0.0"

func localAddresses() (local []netip.Addr, err error) {
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return nil, fmt.Errorf("cannot list this host's addresses: %w", err)
	}
	for _, a := range addrs {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().Is4() {
			local = append(local, prefix.Addr())
		}
	}
	return local, nil
}

// groups names the rendezvous by the one of the servers' addresses that is its own, or
// by the first if none is, as behind a NAT.
func (c ServerConfig) groups(env core.Env, local []netip.Addr) (groups []served) {
	port := env.Self.Port()
	for _, name := range slices.Compact(slices.Sorted(slices.Values(c.Names))) {
		if c.Host == anyHost {
			for _, addr := range local {
				groups = append(groups, served{wire.Group{Name: addr.String(), Subname: name, Port: port}, netip.AddrPortFrom(addr, port)})
			}
			continue
		}
		servers := env.Servers()
		own := servers[max(0, slices.IndexFunc(servers, func(e netip.AddrPort) bool { return slices.Contains(local, e.Addr()) }))]
		groups = append(groups, served{wire.Group{Name: c.Host, Subname: name, Port: port}, netip.AddrPortFrom(own.Addr(), port)})
	}
	return groups
}

// Endpoint is where the rendezvous listens, by UDP and TCP.
func (s *Server) Endpoint() netip.AddrPort { return s.host.Endpoint() }

// Listed is how many members of a group the rendezvous knows of, which need not be all.
func (s *Server) Listed(name string) (count int) {
	s.host.Do(func(now time.Duration) {
		s.machine.now = now
		for group, d := range s.machine.directories {
			if group.Subname == name {
				count += len(d.listFor(wire.ID{}))
			}
		}
	})
	return count
}

// Close stops the rendezvous.
func (s *Server) Close() error { return s.host.Close() }
