package stagent

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"

	"github.com/st2-net/st2/overlay/delaunay"
	"github.com/st2-net/st2/overlay/yoid"
	"github.com/st2-net/st2/stagent/internal/config"
)

// rendezvous is one port's server, with the tables that it was started from.
type rendezvous struct {
	server
	// members counts those of one overlay that it knows.
	members func(name string) int
	tables  []Rendezvous
}

type server interface {
	Endpoint() netip.AddrPort
	Close() error
}

func (r Rendezvous) port() uint16 {
	_, digits, _ := net.SplitHostPort(config.SplitURL(r.URL).HostPort)
	port, _ := strconv.ParseUint(digits, 10, 16)
	return uint16(port)
}

func byPort(tables []Rendezvous) map[uint16][]Rendezvous {
	ports := map[uint16][]Rendezvous{}
	for _, r := range tables {
		ports[r.port()] = append(ports[r.port()], r)
	}
	return ports
}

// serve takes a name, or an address that a NAT translates, to mean every address here.
func (h *host) serve(tables []Rendezvous) (*rendezvous, error) {
	listen, _ := netip.ParseAddrPort(config.SplitURL(tables[0].URL).HostPort)
	if !listen.IsValid() || !h.routes.IsLocal(listen.Addr()) {
		listen = netip.AddrPortFrom(netip.IPv4Unspecified(), tables[0].port())
	}
	start := serveDelaunay
	if config.SplitURL(tables[0].URL).Scheme == config.Yoid {
		start = serveYoid
	}
	r, err := start(listen, tables)
	if err != nil {
		return nil, fmt.Errorf("rendezvous %s: %w", tables[0].URL, err)
	}
	h.log.Info("serving a rendezvous", "at", r.Endpoint())
	return r, nil
}

func serveDelaunay(listen netip.AddrPort, tables []Rendezvous) (*rendezvous, error) {
	c := delaunay.ServerConfig{Listen: listen, Heartbeat: tables[0].Heartbeat}
	for _, r := range tables {
		if r.Hash != nil {
			c.Hashes = append(c.Hashes, *r.Hash)
		} else {
			c.Names = append(c.Names, config.SplitURL(r.URL).Name)
		}
	}
	s, err := delaunay.Serve(c)
	return &rendezvous{s, s.Cached, tables}, err
}

func serveYoid(listen netip.AddrPort, tables []Rendezvous) (*rendezvous, error) {
	first, hostPort := tables[0], config.SplitURL(tables[0].URL).HostPort
	c := yoid.ServerConfig{Port: listen.Port(), Heartbeat: first.Heartbeat, Tune: tuningOf(first.Tune)}
	if c.Host, _, _ = net.SplitHostPort(hostPort); !listen.Addr().IsUnspecified() {
		c.Listen = listen.Addr()
	}
	if len(first.Servers) > 0 {
		c.Servers = append([]string{hostPort}, first.Servers...)
	}
	for _, r := range tables {
		c.Names = append(c.Names, config.SplitURL(r.URL).Name)
	}
	// On a reload, the engine waits for this look-up.
	ctx, cancel := context.WithTimeout(context.Background(), startPatience)
	defer cancel()
	s, err := yoid.Serve(ctx, c)
	return &rendezvous{s, s.Listed, tables}, err
}

// prepareRendezvous starts the servers on ports that have none yet. undo stops them.
func (h *host) prepareRendezvous(c *Config) (undo func(), err error) {
	before := maps.Clone(h.rendezvous)
	undo = func() { h.stopRendezvous(func(port uint16) bool { return before[port] == nil }) }
	ports := byPort(c.Rendezvous)
	for _, port := range slices.Sorted(maps.Keys(ports)) {
		if before[port] != nil {
			continue
		}
		server, err := h.serve(ports[port])
		if err != nil {
			undo()
			return nil, err
		}
		h.rendezvous[port] = server
	}
	return undo, nil
}

// setRendezvous restarts the servers whose tables have changed. They hold nothing
// that their members do not tell them again.
func (h *host) setRendezvous() {
	ports := byPort(h.config.Rendezvous)
	h.stopRendezvous(func(port uint16) bool { return !reflect.DeepEqual(h.rendezvous[port].tables, ports[port]) })
	if _, err := h.prepareRendezvous(&h.config); err != nil {
		h.log.Error("not serving a rendezvous", "cause", err)
	}
}

func (h *host) stopRendezvous(which func(port uint16) bool) {
	for port, server := range h.rendezvous {
		if which(port) {
			_ = server.Close()
			delete(h.rendezvous, port)
		}
	}
}

// served lists the tables that are in force, by port.
func (h *host) served() (tables []Rendezvous) {
	for _, server := range h.rendezvous {
		tables = append(tables, server.tables...)
	}
	slices.SortStableFunc(tables, func(a, b Rendezvous) int { return cmp.Compare(a.port(), b.port()) })
	return tables
}
