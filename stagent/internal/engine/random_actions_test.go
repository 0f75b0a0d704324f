package engine_test

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

func (r *run) act() {
	p := pick(r, r.programs...)
	switch n := r.rand.IntN(23); {
	case n >= 20:
		r.meddleAtARouter(p)
	case n < 3:
		r.open()
	case n < 13 && !p.alive():
	case n < 7:
		r.add(p)
	case n < 10:
		r.drop(p)
	case n < 12:
		r.change(p)
	case n < 13:
		r.close(p)
	case n < 15:
		r.meddleAtATarget()
	case n < 18:
		r.breakNetwork()
	default:
		r.breakAgent()
	}
}

func (r *run) request() flowspec.Request {
	return flowspec.Request{
		Rate: pick[flowspec.Rate](r, 64e3, 128e3), MinRate: pick[flowspec.Rate](r, 0, 32e3),
		Size: pick(r, 160, 160, 1000), MinSize: 160, Precedence: pick[uint8](r, 0, 0, 1, 2),
		Recovery: pick(r, 2*time.Second, 2*time.Second, 2*time.Second, time.Second, 3*time.Second, 400*time.Millisecond),
	}
}

func (r *run) open() {
	n := pick(r, r.nodes...)
	p := &program{node: n, refusals: map[string]scmp.Reason{}}
	p.opening = engine.Opening{Request: r.request(), NextPcol: nextPcol, Options: pick[uint8](r, 0, 0, 0, scmp.OptNoRecovery)}
	if r.chance(0.15) {
		p.opening.Reverse = &flowspec.Request{Rate: 16e3, Size: 160}
	}
	if r.chance(0.3) {
		relation := scmp.Relation{SubGroup: 1, Kind: pick[uint16](r, engine.ShareBandwidth, engine.PreemptTogether)}
		p.opening.Params = []scmp.Param{scmp.Group{Name: foreignName, Relations: []scmp.Relation{relation}}}
	}
	if r.programs = append(r.programs, p); n.Engine == nil {
		return
	}
	var err error
	if p.id, p.name, err = n.Open(n.now(), p.opening); err == nil {
		r.logf("%s opens stream %d, #%d: %+v", n.name, p.id, p.name.ID, p.opening)
		p.agent = n.Engine
		r.add(p)
	}
}

func (r *run) add(p *program) {
	before := len(p.wanted)
	for range 1 + r.rand.IntN(4) {
		if t := (scmp.Target{Addr: pick(r, pick(r, r.nodes...).addrs...), SAP: sap(r.rand.IntN(saps))}); p.wants(t) < 0 {
			if r.chance(0.1) {
				t.Routes = []scmp.SrcRoute{{Hops: []netip.Addr{pick(r, pick(r, r.nodes...).addrs...)}}}
			}
			p.wanted = append(p.wanted, t)
		}
	}
	r.logf("%s adds to stream %d: %v", p.node.name, p.id, targetIDs(p.wanted[before:]))
	_ = p.agent.Add(p.node.now(), p.id, slices.Clone(p.wanted[before:]))
	p.node.flush()
}

// change is sometimes for one target only.
func (r *run) change(p *program) {
	var only []scmp.Target
	if len(p.wanted) > 0 && r.chance(0.3) {
		only = append(only, pick(r, p.wanted...))
	}
	r.logf("%s changes stream %d for %v", p.node.name, p.id, targetIDs(only))
	_ = p.agent.Change(p.node.now(), p.id, r.request(), only...)
	p.node.flush()
}

// drop sometimes asks for the same target again at once.
func (r *run) drop(p *program) {
	if len(p.wanted) == 0 {
		return
	}
	i := r.rand.IntN(len(p.wanted))
	target := []scmp.Target{p.wanted[i]}
	r.logf("%s drops from stream %d: %v", p.node.name, p.id, targetIDs(target))
	if _ = p.agent.Drop(p.node.now(), p.id, target, nil); r.chance(0.3) {
		_ = p.agent.Add(p.node.now(), p.id, target)
	} else {
		p.wanted = slices.Delete(p.wanted, i, i+1)
	}
	p.node.flush()
}

func (r *run) close(p *program) {
	if p.alive() {
		r.logf("%s closes stream %d", p.node.name, p.id)
		p.agent.Close(p.node.now(), p.id, pick(r, scmp.ApplDisconnect, scmp.ApplAbort))
		p.agent = nil
		p.node.flush()
	}
}

func (r *run) meddleAtATarget() {
	if len(r.held) == 0 {
		return
	}
	at := pick(r, r.held...)
	if n := at.node; n.Engine != nil {
		r.logf("%s meddles with handle %d", n.name, at.handle)
		if r.chance(0.7) {
			n.Leave(n.now(), at.handle, scmp.ApplDisconnect, nil)
		} else {
			_ = n.RequestChange(n.now(), at.handle, r.request())
		}
		n.flush()
	}
}

func (r *run) meddleAtARouter(p *program) {
	n := pick(r, r.nodes...)
	if r.chance(0.4) {
		n.deaf = !n.deaf
		r.logf("%s is deaf to multicast: %v", n.name, n.deaf)
	} else if n.Engine != nil {
		for _, id := range n.Named(p.name) {
			_ = n.RequestHID(n.now(), id, uint16(4+r.rand.IntN(12)))
		}
		n.flush()
	}
}

func (r *run) breakNetwork() {
	net := pick(r, r.networks...)
	how := r.rand.IntN(3)
	r.logf("%s fails in way %d", net.Name, how)
	switch how {
	case 0:
		r.setCarrier(net, false)
	case 1:
		r.setCarrier(net, false, pick(r, net.members...))
	default:
		net.silent = true
	}
	r.After(r.within(2*time.Second), r.converge)
	r.After(r.within(pick(r, 50*time.Millisecond, 5*time.Second)), func() {
		r.logf("%s is mended", net.Name)
		net.silent = false
		r.setCarrier(net, true)
		r.After(r.within(time.Second), r.converge)
	})
}

func (r *run) breakAgent() {
	n := pick(r, r.nodes...)
	agent := n.Engine
	if agent == nil {
		return
	}
	end := func(hold, downtime time.Duration) {
		r.logf("%s ends", n.name)
		n.crash()
		r.After(r.within(2*time.Second), r.converge)
		r.After(downtime, func() {
			r.logf("%s starts", n.name)
			r.boot(n, hold)
			r.After(r.within(time.Second), r.converge)
		})
	}
	if r.chance(0.6) {
		end(holdDown, r.within(pick(r, 10*time.Millisecond, 4*time.Second)))
		return
	}
	r.logf("%s stops", n.name)
	for _, p := range r.programs {
		if p.agent == agent {
			p.agent = nil
		}
	}
	agent.Stop(n.now())
	n.flush()
	r.After(time.Second, func() {
		switch {
		case n.Engine != agent:
		case agent.Quiet():
			end(0, r.within(2*time.Second))
		default:
			end(holdDown, r.within(2*time.Second))
		}
	})
}
