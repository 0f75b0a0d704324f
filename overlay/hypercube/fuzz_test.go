package hypercube

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

func FuzzParseMessage(f *testing.F) {
	for _, p := range readVectors(f).Packets {
		d := p.datagram(f)
		f.Add(d.Data, d.Grouped)
	}
	f.Fuzz(func(t *testing.T, data []byte, grouped bool) {
		m, err := parseMessage(core.Datagram{From: peer(1), Grouped: grouped, Data: data})
		if err != nil {
			return
		}
		// The low nibble of the protocol byte is all that parsing loses.
		want := slices.Clone(data)
		want[len(want)-hypercast.HeaderSize-bodySize] &= 0xf0
		if got := m.append(nil); !bytes.Equal(got, want) {
			t.Errorf("%x came back as %x", data, got)
		}
	})
}

// FuzzRunningNode gives one member of a cube a raw datagram, and then a script of
// well-formed messages. Whatever they do to it, the cube must mend.
func FuzzRunningNode(f *testing.F) {
	for i, p := range readVectors(f).Packets {
		d := p.datagram(f)
		f.Add(d.Data, d.Grouped, []byte{byte(i), 1, 255, 254, 7, 128, 2, 9, 255, 255, 0, 0})
	}
	f.Add([]byte("\xd0\x31\x00\x00\x00\x00\x04\x00\xfe\x02\x04\x00\x00\x00\x01\x00\x00\x00\x01\x00\x01\x01x"), false, []byte{})
	f.Fuzz(func(t *testing.T, data []byte, grouped bool, script []byte) {
		c := settledCube(t, 1, 5)
		target := c.at(2)
		feed := func(d core.Datagram) {
			target.Do(func(now time.Duration) { target.Machine.Receive(now, d) })
			checkInvariants(t, target.Machine.(*node))
		}
		feed(core.Datagram{From: c.at(1).Endpoint, Grouped: grouped, Data: slices.Clone(data)})
		for ; len(script) >= stepSize; script = script[stepSize:] {
			feed(c.scripted([stepSize]byte(script)))
			c.Run(time.Duration(script[0]>>6) * beat / 2)
		}
		c.settle(patience)
	})
}

const stepSize = 6

// scripted makes a message from a member or a stranger. Its indices are at either
// end of their range.
func (c *cube) scripted(b [stepSize]byte) core.Datagram {
	wrap := func(b byte) index { return index(int8(b)) & noIndex }
	m := message{
		kind: kind(b[0] % 4), hash: c.hash, from: peer(index(b[1])),
		src: wrap(b[2]), dst: wrap(b[3]), hroot: wrap(b[4]), seq: sequence(b[5]) << 24,
	}
	if int(b[1]) < len(c.members) {
		m.from = c.members[b[1]].Endpoint
	}
	return core.Datagram{From: m.from, Grouped: m.kind == beacon, Data: m.append(nil)}
}

func checkInvariants(t *testing.T, n *node) {
	if n.isMember() != (n.me < noIndex) || n.isHRoot && !n.isMember() {
		t.Fatalf("%s at %d", n.stateName(), n.me)
	}
	for e := range n.entries() {
		if n.find(e.index) != e || e.endpoint == n.env.Self || !core.IsHost(e.endpoint) {
			t.Fatalf("%d has the entry %+v", n.me, *e)
		}
	}
}
