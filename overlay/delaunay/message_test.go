package delaunay

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
	"github.com/st2-net/st2/overlay/internal/sim"
)

// vectors is what the original software was seen to do.
type vectors struct {
	Packets []struct {
		Name, Family, Message, Hex string
		Fields                     json.RawMessage
	}
	Realms     []struct{ Input, Hash string } `json:"realm_hashes"`
	Topologies []struct {
		Name       string
		Points     [][2]uint32
		Neighbours [][]int
	} `json:"dt_topologies"`
}

type vectorFields struct {
	Type         kind
	Hash         string `json:"overlay_hash"`
	Src, Dst     [2]uint32
	Addr1, Addr2 struct {
		Endpoint netip.AddrPort
		Coords   [2]uint32
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func loadVectors(tb testing.TB) (v vectors) {
	err := json.Unmarshal(must(os.ReadFile("../internal/hypercast/testdata/vectors.json")), &v)
	if err != nil || len(v.Packets) == 0 || len(v.Realms) == 0 || len(v.Topologies) == 0 {
		tb.Fatal("the vectors are incomplete: ", err)
	}
	return v
}

func pair(p [2]uint32) Point { return Point{p[0], p[1]} }

func TestOriginalPacketsAreReproduced(t *testing.T) {
	kinds := map[string]kind{
		"HelloNeighbor": helloNeighbor, "HelloNotNeighbor": helloNotNeighbor, "Goodbye": goodbye, "ServerRequest": serverRequest,
		"ServerReply": serverReply, "NewNode": newNodeNotice, "CachePing": cachePing, "CachePong": cachePong,
	}
	seen := map[kind]bool{}
	for _, v := range loadVectors(t).Packets {
		if v.Family != "dt" {
			continue
		}
		var f vectorFields
		if err := json.Unmarshal(v.Fields, &f); err != nil {
			t.Fatal(err)
		}
		want := message{
			kind: kinds[v.Message], src: pair(f.Src), dst: pair(f.Dst),
			addr1: peer{pair(f.Addr1.Coords), f.Addr1.Endpoint}, addr2: peer{pair(f.Addr2.Coords), f.Addr2.Endpoint},
		}
		must(fmt.Sscanf(f.Hash, "%x", &want.hash))
		if got, err := parseMessage(must(hex.DecodeString(v.Hex))); err != nil || got != want || got.kind != f.Type {
			t.Errorf("%s decodes to %+v, %v; want %+v", v.Name, got, err, want)
		}
		if got := hex.EncodeToString(want.append(nil)); got != v.Hex {
			t.Errorf("%s encodes to %s; want %s", v.Name, got, v.Hex)
		}
		seen[want.kind] = true
	}
	if len(seen) != len(kinds) {
		t.Errorf("the vectors cover only %v", seen)
	}
}

func TestRealmHashIsTheOriginals(t *testing.T) {
	v := loadVectors(t).Realms[0]
	h := hypercast.Hash(v.Input)
	folded := []byte{byte(h>>24 ^ h>>16), byte(h>>8 ^ h)}
	if hex.EncodeToString(folded) != v.Hash || string(folded) != addressPrefix[2:4] {
		t.Errorf("%s folds to %x, the original has %s, and we send %x", v.Input, folded, v.Hash, addressPrefix[2:4])
	}
}

func TestOriginalTopologiesAreReproduced(t *testing.T) {
	for _, v := range loadVectors(t).Topologies {
		w := newWorld(t, 0, core.DesignHeartbeat, 1)
		for _, p := range v.Points {
			w.join(pair(p))
		}
		w.settle(v.Name)
		for i, h := range w.members {
			var got []int
			for _, n := range h.Node().Neighbors() {
				got = append(got, slices.IndexFunc(w.members, func(m *sim.Host) bool { return m.Endpoint == n.Endpoint }))
			}
			if slices.Sort(got); !slices.Equal(got, v.Neighbours[i]) || pointAt(h) != pair(v.Points[i]) {
				t.Errorf("%s: %v is at %v with the neighbors %v; want %v", v.Name, v.Points[i], pointAt(h), got, v.Neighbours[i])
			}
		}
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	good := message{kind: newNodeNotice, src: Point{5, 5}, addr1: peerAt(7, 7)}.append(nil)
	with := func(at int, b ...byte) []byte {
		packet := slices.Clone(good)
		copy(packet[at:], b)
		return packet
	}
	cases := map[string][]byte{
		"other protocol":        with(0, 0x10),
		"wrong length":          with(2, 47),
		"unknown type":          with(3, 8),
		"no source":             with(8, make([]byte, 8)...),
		"no mark":               with(24, 0xfe),
		"a group for a node":    with(29, 224),
		"port 0":                with(33, 0, 0),
		"a node with no point":  with(35, make([]byte, 8)...),
		"a byte too many":       append(with(2, 49), 0),
		"NewNode of nobody":     message{kind: newNodeNotice, src: Point{5, 5}}.append(nil),
		"ServerReply of nobody": message{kind: serverReply, src: serverPoint}.append(nil),
		"a Hello from 0,0":      message{kind: helloNeighbor}.append(nil),
	}
	for size := 3; size < len(good); size++ {
		cases[fmt.Sprint("cut to ", size)] = with(2, byte(size-3))[:size]
	}
	for name, packet := range cases {
		if _, err := parseMessage(packet); !errors.Is(err, hypercast.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := parseMessage(with(26, 0)); !errors.Is(err, errOtherRealm) {
		t.Errorf("other realm: %v", err)
	}
	if _, err := parseMessage(with(0, 0x22)); err != nil {
		t.Errorf("another way to rendezvous should not matter: %v", err)
	}
}

func FuzzParseMessage(f *testing.F) {
	for _, v := range loadVectors(f).Packets {
		f.Add(must(hex.DecodeString(v.Hex)))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		// The low nibble of the first byte is all that parsing may lose.
		if m, err := parseMessage(packet); err == nil && !bytes.Equal(m.append(nil)[1:], packet[1:]) {
			t.Errorf("%x comes back as %x", packet, m.append(nil))
		}
	})
}
