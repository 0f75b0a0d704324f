package gateway

import (
	"fmt"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// answerJoin adds the origin of a CONNECT, and nobody else, as a target. The
// CONNECT itself is always refused, which ends it in one round trip.
func (g *Gateway) answerJoin(event engine.Event) {
	reason, said := g.join(event)
	g.Engine.Leave(g.now, event.Handle, reason, said)
}

func (g *Gateway) join(event engine.Event) (scmp.Reason, []byte) {
	group, named := groupIn(event)
	x, joiner := g.exports[group], event.Origin.Addr
	switch {
	case !named:
		return scmp.AccessDenied, []byte("the request names no group")
	case x == nil || g.stopped:
		return scmp.AccessDenied, fmt.Appendf(nil, "it does not export %v: add --export %v,rate=RATE there", group, group)
	case !x.allows(joiner):
		x.denied++
		return scmp.AccessDenied, fmt.Appendf(nil, "%v may not join: add allow=%v to the export", joiner, joiner)
	}
	r := x.receivers[joiner]
	if r == nil {
		r = &receiver{addr: joiner}
		x.receivers[joiner] = r
	}
	if r.sap == "" {
		g.addTarget(x, r)
	}
	if r.sap == "" {
		return scmp.CantGetResrc, []byte(r.setback)
	}
	return scmp.ApplDisconnect, answer{x.name, r.setback}.encode()
}
