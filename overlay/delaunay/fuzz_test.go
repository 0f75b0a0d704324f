package delaunay

import (
	"encoding/hex"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

const stepSize = 8

// addScripts seeds a fuzz target with the original's packets, and with random scripts.
func addScripts(f *testing.F) {
	r := rand.NewChaCha8([32]byte{})
	for _, v := range loadVectors(f).Packets {
		script := make([]byte, 200*stepSize)
		must(r.Read(script))
		f.Add(must(hex.DecodeString(v.Hex)), script)
	}
}

// play feeds the machine well-formed messages from a script, and raw bytes among them.
// Few coordinates and endpoints are in play, so twins, lines and circles are common.
func (r *rig) play(raw, script []byte, check func()) {
	coordinates := [8]uint32{0, 1, 2, 99, 100, 101, 1 << 31, math.MaxUint32}
	someone := func(where, who byte) peer {
		return peer{Point{coordinates[where&7], coordinates[where>>3&7]}, peerAt(100, 90+uint32(who&15)).endpoint}
	}
	for ; len(script) >= stepSize; script = script[stepSize:] {
		from := someone(script[2], script[3])
		if k := kind(script[0] % 12); k == 8 {
			r.machine.Receive(r.now, core.Datagram{From: from.endpoint, Data: append([]byte(nil), raw...)})
		} else {
			r.hear(from, message{kind: k % 9, addr1: someone(script[4], script[5]), addr2: someone(script[6], script[7])})
		}
		r.run(time.Duration(script[1]) * 4 * time.Millisecond)
		r.sent = nil
		check()
	}
}

func FuzzNode(f *testing.F) {
	addScripts(f)
	f.Fuzz(func(t *testing.T, raw, script []byte) {
		r, n := nodeRig(t, home)
		r.play(raw, script, func() {
			table := &n.table
			if table.self.at.reserved() || table.holds(table.self.at) || table.ambiguous() || n.Status().Detail == "" {
				t.Fatalf("the node is at %v among %v", table.self.at, n.Neighbors())
			}
			for i := range table.neighbors {
				if e := &table.neighbors[i]; !table.passes(e.peer) || table.find(e.endpoint) != e || e.ours != table.look(e.peer).sides {
					t.Fatalf("%v has no place among %v", e.peer, n.Neighbors())
				}
			}
			if err := n.Multicast(r.now, []byte("x")); err != nil {
				t.Fatal(err)
			}
		})
	})
}

func FuzzServer(f *testing.F) {
	addScripts(f)
	f.Fuzz(func(t *testing.T, raw, script []byte) {
		r, s := serverRig(t)
		for i := range uint32(cacheSize - 2) {
			r.ask(peerAt(500, 500+i))
		}
		r.play(raw, script, func() {
			if contact := r.ask(south); s.cached(testHash) > cacheSize || south.at.above(contact.at) {
				t.Fatalf("%d entries, and the contact is %v", s.cached(testHash), contact)
			}
		})
	})
}
