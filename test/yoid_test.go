package test

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

func roles(o status.Overlay, role string) (count int) {
	for _, n := range o.Neighbors {
		if n.Role == role {
			count++
		}
	}
	return count
}

// top is the member with nobody above it.
func (s *swarm) top() *host {
	alive := s.alive()
	return alive[slices.IndexFunc(alive, func(h *host) bool { o := s.overlay(h); return roles(o, "parent")+roles(o, "head") == 0 })]
}

// interior is a member other than the origin that has both a parent and children.
func (s *swarm) interior() *host {
	others := s.alive()[1:]
	return others[slices.IndexFunc(others, func(h *host) bool { o := s.overlay(h); return roles(o, "parent") > 0 && roles(o, "child") > 0 })]
}

// yoidTree has twelve members, of which the origin is the last to join, and so not the root.
func yoidTree(t testing.TB, options string) *swarm {
	s := newSwarm(t, "yoid", 12)
	s.options = options
	s.startServer()
	for _, h := range s.members[1:] {
		start(h, s.flag())
	}
	s.awaitSettled()
	start(s.members[0], s.flag())
	s.awaitSettled()
	return s
}

// yoidFailures kills an interior member and then the root, and does both again
// with the rendezvous gone. It returns the longest gap after each.
func yoidFailures(t testing.TB) (gaps []time.Duration) {
	s := yoidTree(t, "")
	a := s.watch()
	gaps = append(gaps, a.kill(s.interior()), a.kill(s.rootOtherThanOrigin()))

	s.Eventually("every member has a mesh link", func() bool {
		return !slices.ContainsFunc(s.alive(), func(h *host) bool { return strings.Contains(s.overlay(h).Detail, "mesh links: 0") })
	})
	s.server.Agent.Stop(syscall.SIGTERM, 0)
	a.awaitFlow()
	return append(gaps, a.kill(s.busiestRelay()), a.kill(s.rootOtherThanOrigin()))
}

// rootOtherThanOrigin is the root, or if a repair has made the origin that, its first child.
func (s *swarm) rootOtherThanOrigin() *host {
	root := s.top()
	if root == s.members[0] {
		child := s.overlay(root).Neighbors[0].Endpoint.Addr().String()
		return s.members[slices.IndexFunc(s.members, func(h *host) bool { return s.address(h) == child })]
	}
	return root
}

func TestAYoidTreeHealsWithAndWithoutItsRendezvous(t *testing.T) {
	t.Parallel()
	yoidFailures(t)
}

func BenchmarkOverlayYoidRepair(b *testing.B) {
	gaps := yoidFailures(b)
	for i, what := range []string{"an interior member", "the root", "with no rendezvous, a relay", "with no rendezvous, the root"} {
		within(b, "yoid: "+what+" is killed, and the longest gap is", gaps[i], 5*time.Second)
	}
}

func TestInStreamModeAMemberThatLeavesCostsNobodyAPacket(t *testing.T) {
	t.Parallel()
	s := yoidTree(t, ",mode=stream")
	a := s.watch()
	missed := map[*host]uint64{}
	for h, viewer := range a.viewers {
		missed[h] = viewer.Missing()
	}
	for _, pick := range []func() *host{s.interior, s.rootOtherThanOrigin} {
		leaver := pick()
		delete(a.viewers, leaver)
		leaver.Agent.Stop(syscall.SIGTERM, 0)
		s.awaitSettled()
		a.awaitFlow()
	}
	for h, viewer := range a.viewers {
		if lost := viewer.Finish(a.feed) - missed[h]; lost > 0 {
			t.Errorf("%s lost %d datagrams", h.Name, lost)
		}
	}
}

func TestFourMembersOnABridgeElectAHeadAndShareOneCopy(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"datagram", "stream"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newLANSwarm(t, "yoid", 4)
			s.options = ",mode=" + mode
			s.start()
			s.Eventually("one head has three feet", func() bool { s.awaitSettled(); return roles(s.overlay(s.top()), "foot") == 3 })
			s.awaitShown(s.top(), "stctl overlays", "tv  yoid, stable", "head", "  foot 10.0.1.")
			var wires []*capture
			for _, h := range s.members {
				wires = append(wires, s.capture(h, "lan"))
			}
			s.sendFile(s.members[0], s.members[1:], "")
			for i, wire := range wires {
				copies := 0
				for _, p := range wire.decoded() {
					if len(p.Data()) > 1000 {
						if copies++; p.Data()[0]&1 == 0 {
							t.Fatalf("data went by unicast: %v", p)
						}
					}
				}
				if copies != 300 {
					t.Errorf("300 packets crossed the port of %s as %d", s.members[i].Name, copies)
				}
			}
		})
	}
}

func TestAYoidRendezvousMayHaveASpare(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "yoid", 3)
	s.options = ",server=10.0.1.1:7000"
	s.startServer()
	start(s.members[0], "--rendezvous "+s.url())
	start(s.members[1], s.flag())
	s.awaitShown(s.members[0], "stctl overlays", "tv  yoid, serving", "knows 1 member")
	s.server.Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	start(s.members[2], s.flag())
	s.Eventually("the newcomer finds the group", func() bool { return hasNeighbor(s.overlay(s.members[2]), "10.0.1.2") })
}

func TestAYoidMemberWithAnotherURLIsToldSo(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "yoid", 2)
	start(s.server, "--rendezvous yoid://0.0.0.0:7000/tv,heartbeat=100ms")
	start(s.members[0], s.flag())
	start(s.members[1], strings.Replace(s.flag(), "/tv", "/radio", 1))
	s.awaitShown(s.members[0], "stctl overlays", "tv  yoid, stable: root")
	s.awaitShown(s.members[1], "stctl overlays", "joining", "no answer from the rendezvous at 10.0.1.100:7000")
}
