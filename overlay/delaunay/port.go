package delaunay

import (
	"errors"
	"net/netip"

	"github.com/st2-net/st2/overlay/internal/core"
)

const (
	otherRealm core.Reason = "other realm"
	// unexpected is a message that is well formed, but has no place where it arrived.
	unexpected core.Reason = "unexpected"
)

// port is where control messages enter and leave a machine, and are counted.
type port struct {
	core.Env
	tally   core.Tally
	scratch []byte
}

func (p *port) write(to netip.AddrPort, m message) {
	p.scratch = m.append(p.scratch[:0])
	p.tally.Control++
	p.Out.Send(to, p.scratch)
}

func (p *port) read(d core.Datagram) (message, bool) {
	m, err := parseMessage(d.Data)
	switch {
	case errors.Is(err, errOtherRealm):
		p.tally.Drop(otherRealm)
	case err != nil:
		p.tally.Drop(core.Malformed)
	case d.From == p.Self || !core.IsHost(d.From):
		p.tally.Drop(unexpected)
	default:
		return m, true
	}
	return message{}, false
}
