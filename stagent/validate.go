package stagent

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/stagent/internal/config"
	"github.com/st2-net/st2/stagent/internal/gateway"
)

// Validate returns the first fault in c or its key files. It does not consult the
// host's network, on which an interface may yet appear.
func (c *Config) Validate() error {
	_, err := c.checkedKeys()
	return err
}

// keys are those of the peers that have one.
type keys map[netip.Addr]keyfile.Key

func (c *Config) checkedKeys() (keys, error) {
	if err := c.validateTables(); err != nil {
		return nil, err
	}
	if c.TUN == "none" && c.hasGateway() {
		return nil, errors.New("exports and imports need the TUN device, but tun is none: name one, such as st0")
	}
	all := keys{}
	for _, peer := range c.Peers {
		if peer.KeyFile == "" {
			continue
		}
		if peer.Endpoint == "" && !c.ListenUDP.IsValid() {
			return nil, fmt.Errorf("peer %v has a key but no endpoint, so it must dial in: add listen-udp, such as 0.0.0.0:1190, or give its endpoint", peer.Address)
		}
		key, err := keyfile.Load(peer.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("peer %v: %w", peer.Address, err)
		}
		all[peer.Address] = key
	}
	return all, nil
}

func (c *Config) validateTables() error {
	if err := configSchema.Check(c); err != nil {
		return err
	}
	return cmp.Or(c.validatePeers(), c.validateOverlays(), c.validateExports())
}

func (c *Config) validateExports() error {
	for i, x := range c.Exports {
		at := config.Place{Table: "export", Index: i, Key: "rate"}
		if x.Rate == 0 {
			return config.Faultf(at, "export %v has no rate: add the most that is sent to it, such as rate=4M", x.Group)
		}
		if _, err := gateway.Export(x).Request().Spec(); err != nil {
			return config.Faultf(at, "export %v, with its headers: %w", x.Group, err)
		}
	}
	return nil
}

// validatePeers ensures that no target has two equally good peers. A peer's own
// address counts as a /32 route to it.
func (c *Config) validatePeers() error {
	owners := make(map[netip.Prefix]netip.Addr)
	for i, peer := range c.Peers {
		if peer.Address == c.Address {
			return config.Faultf(config.Place{Table: "peer", Index: i, Key: "address"},
				"peer %v has this agent's own address: give the address of the agent at the other end", peer.Address)
		}
		owners[netip.PrefixFrom(peer.Address, 32)] = peer.Address
	}
	for i, peer := range c.Peers {
		for _, route := range peer.Routes {
			if owner, taken := owners[route]; taken && owner != peer.Address {
				return config.Faultf(config.Place{Table: "peer", Index: i, Key: "route"},
					"route %v leads to both peer %v and peer %v: give it to only one", route, owner, peer.Address)
			}
			owners[route] = peer.Address
		}
	}
	return nil
}
