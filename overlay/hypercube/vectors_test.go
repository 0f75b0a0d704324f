package hypercube

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// vectors is output of the original Java software.
type vectors struct {
	Packets []packetVector
	Labels  []uint32 `json:"gray_labels"`
	Trees   []struct {
		N, Root  index
		Parent   []*index
		Children [][]index
	} `json:"hc_trees"`
}

type packetVector struct {
	Name, Family, Message, Transport, Hex string
	From                                  netip.AddrPort
	Fields                                json.RawMessage
}

func readVectors(t testing.TB) (v vectors) {
	t.Helper()
	text, err := os.ReadFile("../internal/hypercast/testdata/vectors.json")
	if err == nil {
		err = json.Unmarshal(text, &v)
	}
	if err != nil {
		t.Fatal(err)
	}
	v.Packets = slices.DeleteFunc(v.Packets, func(p packetVector) bool { return p.Family != "hc" })
	if len(v.Packets) == 0 || len(v.Labels) == 0 || len(v.Trees) == 0 {
		t.Fatal("the file lacks hypercube vectors")
	}
	return v
}

func (p packetVector) datagram(t testing.TB) core.Datagram {
	data, err := hex.DecodeString(p.Hex)
	if err != nil {
		t.Fatal(err)
	}
	return core.Datagram{From: p.From, Grouped: p.Transport == "udp-multicast", Data: data}
}

func (p packetVector) message(t testing.TB) message {
	var f struct {
		Sender          netip.AddrPort `json:"sender_prefix"`
		Hash            string         `json:"overlay_hash"`
		Src, Dst, HRoot index
		Seq             sequence
	}
	f.Sender = p.From
	if err := json.Unmarshal(p.Fields, &f); err != nil {
		t.Fatal(err)
	}
	kinds := map[string]kind{"Ping": ping, "Kill": kill, "Beacon": beacon, "Leave": leave}
	m := message{kind: kinds[p.Message], from: f.Sender, src: f.Src, dst: f.Dst, hroot: f.HRoot, seq: f.Seq}
	if _, err := fmt.Sscanf(f.Hash, "%x", &m.hash); err != nil {
		t.Fatal(err)
	}
	return m
}

func TestPacketVectors(t *testing.T) {
	for _, p := range readVectors(t).Packets {
		d, want := p.datagram(t), p.message(t)
		if got, err := parseMessage(d); err != nil || got != want {
			t.Errorf("%s decodes to %+v, %v, want %+v", p.Name, got, err, want)
		}
		if got := want.append(nil); !bytes.Equal(got, d.Data) {
			t.Errorf("%s encodes to %x, want %s", p.Name, got, p.Hex)
		}
	}
}

func TestLabelVectors(t *testing.T) {
	for i, want := range readVectors(t).Labels {
		if got := index(i).label(); got != want {
			t.Errorf("%d has the label %b, want %b", i, got, want)
		}
	}
}

// fullTable is that of me in a cube of the given size.
func fullTable(me, size index) *table {
	t := &table{me: me, changed: func() {}}
	for i := range size {
		t.put(0, i, peer(i))
	}
	return t
}

func TestTreeVectors(t *testing.T) {
	for _, v := range readVectors(t).Trees {
		for i := range v.N {
			var want hypercast.Tree
			if p := v.Parent[i]; p != nil {
				want.Parent = hypercast.Hop{Address: hypercast.Logical(*p), Endpoint: peer(*p)}
			}
			got := topology{fullTable(i, v.N)}.Tree(hypercast.Logical(v.Root))
			var children []index
			for _, child := range got.Children {
				children = append(children, index(child.Address))
			}
			if slices.Sort(children); got.Parent != want.Parent || !slices.Equal(children, v.Children[i]) {
				t.Errorf("%d of %d, root %d: got %v and %v, want %v and %v", i, v.N, v.Root, got.Parent, children, want.Parent, v.Children[i])
			}
		}
	}
}

func TestParentIsNearerAndInsideTheCube(t *testing.T) {
	indices := []index{1 << 30, 1<<30 - 1, 0x55555555, noIndex - 1}
	for i := range index(130) {
		indices = append(indices, i)
	}
	for _, root := range indices {
		for _, i := range indices {
			p := i.parent(root)
			flipped, differ := i.label()^p.label(), i.label()^root.label()
			if _, adjacent := i.dimensionTo(p); i != root && (!adjacent || flipped&differ == 0 || p > max(i, root)) {
				t.Errorf("%d has the parent %d for the root %d", i, p, root)
			}
		}
	}
}
