package hypercast

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strconv"
	"testing"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

type vector struct {
	Name, Family, Transport, Hex string
	Fields                       json.RawMessage
}

func loadVectors(t testing.TB) (all struct {
	Packets []vector
	Hashes  []struct{ Input, Hash string } `json:"overlay_hashes"`
}) {
	text, err := os.ReadFile("testdata/vectors.json")
	if err = errors.Join(err, json.Unmarshal(text, &all)); err != nil {
		t.Fatal(err)
	}
	all.Packets = slices.DeleteFunc(all.Packets, func(v vector) bool { return v.Family != "data" })
	if len(all.Packets) != 8 || len(all.Hashes) == 0 {
		t.Fatalf("there are %d data packets and %d hashes", len(all.Packets), len(all.Hashes))
	}
	return all
}

// message leaves out the port that TCP puts before it.
func (v vector) message() []byte {
	b, _ := hex.DecodeString(v.Hex)
	if v.Transport == "tcp" {
		return b[2:]
	}
	return b
}

func logicalIn(value any) Logical {
	if point, ok := value.([]any); ok {
		return logicalIn(point[0])<<32 | logicalIn(point[1])
	}
	number, _ := value.(float64)
	return Logical(number)
}

func TestHashVectors(t *testing.T) {
	for _, v := range loadVectors(t).Hashes {
		if got := fmt.Sprintf("%08x", Hash(v.Input)); got != v.Hash {
			t.Errorf("%q hashes to %s, not %s", v.Input, got, v.Hash)
		}
	}
	if got := OverlayHash("demo"); got != 0x916a8d1d {
		t.Errorf("demo has the hash %08x", got)
	}
}

func TestDataVectors(t *testing.T) {
	for _, v := range loadVectors(t).Packets {
		var f struct {
			Mode       mode
			HopLimit   uint16 `json:"hop_limit"`
			Size       int    `json:"address_size"`
			Src, Dst   any
			Previous   any `json:"prev_hop"`
			Extensions []struct {
				Body string `json:"body_hex"`
			}
		}
		if err := json.Unmarshal(v.Fields, &f); err != nil {
			t.Fatal(err)
		}
		want := dataMessage{mode: f.Mode, hopLimit: f.HopLimit, size: f.Size, source: logicalIn(f.Src), previous: logicalIn(f.Previous), destination: logicalIn(f.Dst)}
		if want.payload, _ = hex.DecodeString(f.Extensions[0].Body); len(f.Extensions) > 1 {
			want.route = []byte{}
		}
		if got, err := parseData(v.message()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads as %+v, %v", v.Name, got, err)
		}
		if got := want.append(nil); !bytes.Equal(got, v.message()) {
			t.Errorf("%s is written as %x", v.Name, got)
		}
		for cut := range len(v.message()) {
			if _, err := parseData(v.message()[:cut]); err == nil {
				t.Errorf("%d bytes of %s pass for a message", cut, v.Name)
			}
		}
	}
}

// row is a node in a line of nodes 0 to 3, with what it has sent and delivered.
type row struct {
	*Forwarder
	self      Logical
	tally     core.Tally
	sent      []string
	last      []byte
	delivered []string
}

func newRow(self Logical) *row {
	r := &row{self: self}
	r.Forwarder = NewForwarder(r, 4, r, &r.tally)
	return r
}

func hop(a Logical) Hop {
	return Hop{a, netip.AddrPortFrom(netip.MustParseAddr("10.0.0.1"), 9000+uint16(a))}
}

func (r *row) Self() (Logical, bool)            { return r.self, r.self <= 3 }
func (r *row) Format(a Logical) overlay.Address { return overlay.Address(fmt.Sprint(a)) }

func (r *row) Parse(a overlay.Address) (Logical, error) {
	number, err := strconv.Atoi(string(a))
	return Logical(number), err
}

func (r *row) Hops() []Hop {
	return slices.DeleteFunc([]Hop{hop(r.self - 1), hop(r.self + 1)}, func(h Hop) bool { return h.Address > 3 })
}

func (r *row) Tree(root Logical) (t Tree) {
	for _, h := range r.Hops() {
		if root != r.self && (h.Address < r.self) == (root < r.self) {
			t.Parent = h
		} else {
			t.Children = append(t.Children, h)
		}
	}
	t.Astray = root > 50
	return t
}

func (r *row) Send(to netip.AddrPort, packet []byte) {
	m, _ := parseData(packet)
	r.sent, r.last = append(r.sent, fmt.Sprintf("to %d limit %d", to.Port()-9000, m.hopLimit)), append(r.last[:0], packet...)
}

func (r *row) Deliver(from overlay.Address, payload []byte) {
	r.delivered = append(r.delivered, fmt.Sprintf("%s from %s", payload, from))
}

func TestSendingAndRelayingGiveTheOriginalsBytes(t *testing.T) {
	vectors, origin, relay := loadVectors(t).Packets, newRow(0), newRow(1)
	if err := origin.Multicast([]byte("hello-all")); err != nil || !bytes.Equal(origin.last, vectors[0].message()) {
		t.Errorf("it sent %x, %v", origin.last, err)
	}
	if relay.Receive(hop(0).Endpoint, origin.last); !bytes.Equal(relay.last, vectors[1].message()) {
		t.Errorf("it relayed %x", relay.last)
	}
	if err := origin.Unicast("4", []byte("hello-one")); err != nil || !bytes.Equal(origin.last, vectors[2].message()) {
		t.Errorf("it sent %x, %v", origin.last, err)
	}
}

func TestForwardingRules(t *testing.T) {
	x := []byte("x")
	for name, test := range map[string]struct {
		m    dataMessage
		from Logical
		want string
	}{
		"multicast":            {dataMessage{mode: multicast, hopLimit: 9, payload: x}, 0, "[to 2 limit 8] [x from 0] map[]"},
		"at its last hop":      {dataMessage{mode: multicast, hopLimit: 1, payload: x}, 0, "[] [x from 0] map[hop limit:1]"},
		"past its last hop":    {dataMessage{mode: multicast, payload: x}, 0, "[] [] map[hop limit:1]"},
		"not from the parent":  {dataMessage{mode: multicast, hopLimit: 9, previous: 2, payload: x}, 2, "[] [] map[off the tree:1]"},
		"from another overlay": {dataMessage{mode: multicast, hopLimit: 9, payload: x}, 7, "[] [] map[off the tree:1]"},
		"our own":              {dataMessage{mode: multicast, hopLimit: 9, source: 1, payload: x}, 0, "[] [] map[off the tree:1]"},
		"here before":          {dataMessage{mode: multicast, hopLimit: 9, payload: x, route: []byte{0, 0, 0, 1}}, 0, "[] [] map[circling:1]"},
		"empty":                {dataMessage{mode: multicast, hopLimit: 9}, 0, "[] [] map[malformed:1]"},
		"unicast, passing":     {dataMessage{mode: unicast, hopLimit: 9, destination: 3, payload: x}, 0, "[to 2 limit 8] [] map[]"},
		"unicast, arriving":    {dataMessage{mode: unicast, hopLimit: 9, destination: 1, payload: x}, 0, "[] [x from 0] map[]"},
		"unicast, going back":  {dataMessage{mode: unicast, hopLimit: 9, previous: 2, destination: 3, payload: x}, 2, "[] [] map[off the tree:1]"},
		"unicast, astray":      {dataMessage{mode: unicast, hopLimit: 9, destination: 99, payload: x}, 0, "[] [] map[no route:1]"},
		"flood":                {dataMessage{mode: flood, hopLimit: 200, source: 3, previous: 2, payload: x}, 2, "[to 0 limit 2] [x from 3] map[]"},
		"a stranger's flood":   {dataMessage{mode: flood, hopLimit: 2, previous: 7, payload: x}, 7, "[] [] map[off the tree:1]"},
	} {
		r := newRow(1)
		test.m.size = 4
		if r.Receive(hop(test.from).Endpoint, test.m.append(nil)); fmt.Sprint(r.sent, r.delivered, r.tally.Dropped) != test.want {
			t.Errorf("%s: got %v %v %v", name, r.sent, r.delivered, r.tally.Dropped)
		}
	}
}

func TestWhatCannotBeSent(t *testing.T) {
	r := newRow(1)
	most, _ := r.Limits()
	if err := r.Unicast("3", make([]byte, most)); err != nil || len(r.last) != MaxPacket {
		t.Errorf("the largest payload made %d bytes, %v", len(r.last), err)
	}
	for i, test := range [][2]error{
		{r.Multicast(nil), overlay.ErrSize}, {r.Multicast(make([]byte, most+1)), overlay.ErrSize},
		{r.Unicast("99", []byte("x")), overlay.ErrNoRoute}, {newRow(9).Multicast([]byte("x")), overlay.ErrNoRoute},
	} {
		if !errors.Is(test[0], test[1]) {
			t.Errorf("case %d gave %v", i, test[0])
		}
	}
}

type discard struct{}

func (discard) Send(netip.AddrPort, []byte)     {}
func (discard) Deliver(overlay.Address, []byte) {}

func TestRelayingAllocatesNothingAndRemembersFewRoots(t *testing.T) {
	r := newRow(1)
	r.out = discard{}
	original, packet := loadVectors(t).Packets[0].message(), make([]byte, 100)
	from := hop(0).Endpoint
	if count := testing.AllocsPerRun(100, func() { r.Receive(from, packet[:copy(packet, original)]) }); count != 0 || r.tally.Relayed != 101 {
		t.Errorf("%v allocations for each of %d packets", count, r.tally.Relayed)
	}
	for source := range Logical(3 * maxTrees) {
		r.Receive(from, (&dataMessage{mode: multicast, hopLimit: 9, size: 4, source: source, payload: original}).append(nil))
	}
	if len(r.trees) > maxTrees {
		t.Errorf("it holds %d trees", len(r.trees))
	}
}

func FuzzData(f *testing.F) {
	for _, v := range loadVectors(f).Packets {
		f.Add(v.message())
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		if m, err := parseData(packet); err == nil && len(packet) <= MaxPacket {
			again, err := parseData(m.append(nil))
			if err != nil || !bytes.Equal(again.payload, m.payload) || again.source != m.source || again.destination != m.destination {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
		r := newRow(1)
		if r.Receive(hop(0).Endpoint, bytes.Clone(packet)); len(r.sent)+len(r.delivered)+len(r.tally.Dropped) == 0 {
			t.Error("the packet vanished uncounted")
		}
	})
}
