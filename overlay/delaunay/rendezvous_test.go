package delaunay

import (
	"net/netip"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
)

func naming(contact peer) message { return message{kind: serverReply, addr1: contact} }

func TestRequestsBackOffAndNeverEnd(t *testing.T) {
	r, _ := nodeRig(t, home)
	r.run(time.Hour)
	requests := r.take(serverRequest)
	for i := 1; i < len(requests); i++ {
		wait, most := requests[i].when-requests[i-1].when, min(250*time.Millisecond<<min(i+1, 6), 10*time.Second)
		if wait < 250*time.Millisecond || wait > most {
			t.Fatalf("wait %d is %v", i, wait)
		}
	}
	// The mean wait is about 5 s.
	if len(requests) < 600 || len(requests) > 800 {
		t.Errorf("%d requests in an hour", len(requests))
	}
}

func TestReplyEndsTheBackoff(t *testing.T) {
	r, _ := nodeRig(t, home)
	r.run(time.Minute)
	for range 5 {
		r.sent = nil
		r.hear(firstServer, naming(home))
		r.run(250 * time.Millisecond)
		r.expect(serverRequest, firstServer)
	}
}

func TestOnlyALeaderAsksAndAnnouncesItself(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	r.run(5 * time.Second)
	r.expect(serverRequest)
	r.hear(firstServer, naming(far))
	r.expect(newNodeNotice)

	r.hear(north, message{kind: goodbye})
	r.hear(south, hello)
	expectState(t, n, overlay.Stable, "Leader with Neighbor")
	r.run(250 * time.Millisecond)
	r.expect(serverRequest, firstServer)
	r.hear(firstServer, naming(home))
	r.expect(newNodeNotice)
	r.hear(firstServer, naming(far))
	equal(t, "the newcomer", r.expect(newNodeNotice, far)[0].addr1, home)
}

func TestLoneNodeSaysWhatItWaitsFor(t *testing.T) {
	const lone = "Leader without Neighbor"
	r, n := nodeRig(t, home)
	r.servers = append(r.servers, secondServer.endpoint)
	r.run(5 * time.Second)
	expectState(t, n, overlay.Joining, lone+": no answer from the server 127.0.0.1:8081, no answer from the server 127.0.0.2:8082")
	// The second server answers from another of its addresses.
	r.hear(peer{endpoint: netip.MustParseAddrPort("127.0.0.9:8082")}, naming(far))
	expectState(t, n, overlay.Joining, lone+": no answer from the server 127.0.0.1:8081, no answer from the member named by the server 127.0.0.2:8082")
	r.hear(firstServer, naming(home))
	equal(t, "while one server knows a member", n.Status().State, overlay.Joining)
	r.run(5 * time.Second)
	expectState(t, n, overlay.Stable, lone)

	r.hear(south, hello)
	r.hear(south, message{kind: goodbye})
	equal(t, "once its last neighbor has gone", n.Status().State, overlay.Joining)
	r.hear(peer{endpoint: elsewhere}, naming(home))
	expectState(t, n, overlay.Stable, lone)
}

func TestServerThatMovesIsFollowed(t *testing.T) {
	r, _ := nodeRig(t, home)
	r.servers = []netip.AddrPort{secondServer.endpoint}
	r.run(time.Minute)
	asked := map[netip.AddrPort]bool{}
	for _, s := range r.take(serverRequest) {
		asked[s.to] = true
	}
	if len(asked) != 1 || !asked[secondServer.endpoint] {
		t.Errorf("asked %v", asked)
	}
}
