package delaunay

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/driver"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// ServerConfig describes a server. It needs at least one name or hash.
type ServerConfig struct {
	// Listen may have the address 0.0.0.0. Port 0 is any free port.
	Listen netip.AddrPort
	// Names are the overlays to serve. They share the port, and each has its own cache.
	Names []string
	// Hashes are further overlays, whose members set Config.Hash.
	Hashes []uint32
	// Heartbeat is how often the server pings the members that it knows. It forgets
	// one that is silent for five heartbeats. Zero means 400 ms.
	Heartbeat time.Duration
}

// A Server introduces newcomers to an overlay, and the parts of a split overlay to
// each other. It is safe for concurrent use.
type Server struct {
	host    *driver.Host
	machine *server
}

// Serve opens the server's socket, and answers on it until Close.
func Serve(c ServerConfig) (*Server, error) {
	hashes, err := c.allHashes()
	if err != nil {
		return nil, err
	}
	heartbeat, err := core.NewHeartbeat(c.Heartbeat)
	if err != nil {
		return nil, err
	}
	s := &Server{}
	s.host, err = driver.Serve(c.Listen, func(env core.Env) core.Machine {
		s.machine = newServer(env, hashes, heartbeat)
		return s.machine
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (c ServerConfig) allHashes() ([]uint32, error) {
	hashes, names := slices.Clone(c.Hashes), map[uint32]string{}
	for _, name := range c.Names {
		hash, err := hypercast.ChooseHash(name, nil)
		if err != nil {
			return nil, err
		}
		if other, taken := names[hash]; taken && other != name {
			return nil, fmt.Errorf("the overlays %q and %q have the same hash, and would become one: rename either", other, name)
		}
		hashes, names[hash] = append(hashes, hash), name
	}
	if len(hashes) == 0 {
		return nil, errors.New("the server needs the name of an overlay to serve")
	}
	return hashes, nil
}

// Endpoint is where the server listens.
func (s *Server) Endpoint() netip.AddrPort { return s.host.Endpoint() }

// Cached is how many members of the named overlay the server knows. That is a sample
// of at most 100, and no count of the overlay. It is 0 for a name that is not served.
func (s *Server) Cached(name string) (count int) {
	s.host.Do(func(time.Duration) { count = s.machine.cached(hypercast.OverlayHash(name)) })
	return count
}

// Close stops the server. Overlays that have formed go on. Closing twice is no error.
func (s *Server) Close() error { return s.host.Close() }
