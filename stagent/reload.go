package stagent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/gateway"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// Reload puts another configuration in force, and reads its key files again.
// Streams that it does not concern lose nothing and keep their counters. After an
// error, the old configuration stays whole.
//
// Socket, SocketGroup, TUN, FastPath and Metrics cannot change, and Log is ignored.
func (a *Agent) Reload(config Config) error {
	k, err := config.checkedKeys()
	if err != nil {
		return err
	}
	a.changing.Lock()
	defer a.changing.Unlock()
	if a.closed {
		return errors.New("the agent has stopped")
	}
	a.loop.Do(func(*engine.Engine, time.Duration) {
		// The gateway must have heard all that the engine has to say.
		a.loop.flush()
		if err = cmp.Or(a.host.checkFixed(&config), a.loop.checkRoom(&config)); err == nil {
			err = a.loop.configure(config, k)
		}
	})
	return err
}

// configure serves the start and each reload.
func (l *loop) configure(c Config, k keys) error {
	c = c.detached()
	if err := l.host.prepare(&c); err != nil {
		return err
	}
	l.engine.Limits = c.limits()
	l.host.apply(c, k, l.setLink)
	l.host.persistDevice()
	l.gateway.Configure(l.now(), c.groups(), l.host.device)
	return nil
}

func (c *Config) groups() gateway.Config {
	groups := gateway.Config{Address: c.Address}
	for _, x := range c.Exports {
		groups.Exports = append(groups.Exports, gateway.Export(x))
	}
	for _, i := range c.Imports {
		groups.Imports = append(groups.Imports, gateway.Import(i))
	}
	return groups
}

// detached shares no list with c, which the caller may change for the next reload.
func (c Config) detached() Config {
	c.Links, c.Peers, c.Exports = slices.Clone(c.Links), slices.Clone(c.Peers), slices.Clone(c.Exports)
	for i := range c.Peers {
		c.Peers[i].Routes = slices.Clone(c.Peers[i].Routes)
	}
	c.Overlays, c.Rendezvous = slices.Clone(c.Overlays), slices.Clone(c.Rendezvous)
	// An empty list becomes nil, so that tables compare equal.
	own := func(list []string) []string { return append([]string(nil), list...) }
	for i, o := range c.Overlays {
		c.Overlays[i].Servers, c.Overlays[i].Tune = own(o.Servers), own(o.Tune)
	}
	for i, r := range c.Rendezvous {
		c.Rendezvous[i].Servers, c.Rendezvous[i].Tune = own(r.Servers), own(r.Tune)
	}
	for i := range c.Exports {
		c.Exports[i].To, c.Exports[i].Allow = slices.Clone(c.Exports[i].To), slices.Clone(c.Exports[i].Allow)
	}
	return c
}

func (h *host) checkFixed(c *Config) error {
	for _, key := range []struct{ name, was, now, unset string }{
		{"socket", h.config.Socket, c.Socket, wire.DefaultSocket},
		{"socket-group", h.config.SocketGroup, c.SocketGroup, ""},
		{"tun", h.config.TUN, c.TUN, defaultDevice},
		{"fast-path", h.config.FastPath, c.FastPath, "auto"},
	} {
		if was := cmp.Or(key.was, key.unset); was != cmp.Or(key.now, key.unset) {
			return fmt.Errorf("%s cannot change while the agent runs: restart it, or go back to %q", key.name, was)
		}
	}
	if was := h.config.Metrics; was != c.Metrics && was.IsValid() {
		return fmt.Errorf("metrics cannot change while the agent runs: restart it, or go back to %q", was)
	} else if was != c.Metrics {
		return errors.New("metrics cannot be turned on while the agent runs: restart it, or leave the key out")
	}
	if c.FastPath == "kernel" && len(c.Links) > 0 && h.kernel == nil {
		return errors.New("the fast path is loaded only at the start, and there was then no link: restart the agent")
	}
	return nil
}

// checkRoom refuses a rate that would break a promise already made.
func (l *loop) checkRoom(c *Config) error {
	freed := l.gateway.Frees(c.groups().Exports)
	for _, link := range l.host.links {
		var room flowspec.Rate
		if at := slices.IndexFunc(c.Peers, func(p Peer) bool { return p.Address == link.peer }); at >= 0 {
			room = c.Peers[at].Rate
		} else if config, ok := l.host.configFor(c.Links, link.iface); ok && link.iface.Index != 0 {
			room = shape.Reservable(config.Rate)
		}
		if held := l.engine.LinkStatus(link.ID).Reserved; room != 0 && held > room+freed[link.Name] {
			return fmt.Errorf("streams hold %v of %s, but its new rate leaves them %v: close or lower some first", held, link.Name, room)
		}
	}
	return nil
}
