package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

// The bytes in these tests are written out from the layouts, and not taken from the encoder.

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

var (
	ann = Member{ID{"a.b", 0x01020304}, 0x1111, 0x2222}
	bob = Member{ID{"bo", 0x0a0b0c0d}, 0x3333, 0x4444}
)

const (
	annBody = " 11112222 01020304 0003612e 62000000 "
	bobBody = " 33334444 0a0b0c0d 0002626f "
	// annOption binds code 0x0105 with Reverse Path.
	annOption = " 07060105 11118000 22220000 01020304 0003612e 62000000 "
)

func same(t *testing.T, what string, got, want any) {
	if t.Helper(); !reflect.DeepEqual(got, want) {
		if b, ok := got.([]byte); ok {
			got, want = hex.EncodeToString(b), hex.EncodeToString(want.([]byte))
		}
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func TestGroupsHaveTheWorkedAddressesAndTags(t *testing.T) {
	for g, want := range map[Group]string{
		{"FOO.com", "Bar", 1234}:          "239.194.87.200:54966 2982bae88d841b27",
		{"foo.bar.com", "yoidChat", 7654}: "239.194.122.221:46721 85ba923900d69adf",
		{"127.0.0.1", "demo", 7000}:       "239.193.8.18:62589 82b576f85fab316f",
	} {
		same(t, g.Name, fmt.Sprintf("%v %x", g.Cluster(), g.Tag()), want)
	}
}

const workedJoin = `
	596f0101 2982bae8 8d841b27 0a0b0c0d 1b591b59 01020304 00093132 372e302e 302e3100
	1482000c 00020001 40000010 00000000 00000001
	07070001 1b590000 1b590000 01020304 00093132 372e302e 302e3100
	02008000 04000002 06000203 01000000`

func TestAConnectionStartsWithTheWorkedJoin(t *testing.T) {
	self := Member{ID{"127.0.0.1", 0x01020304}, 7001, 7001}
	hop := Hop{NextFrames, Group{"FOO.com", "Bar", 1234}.Tag(), 0x0a0b0c0d, self}
	join := &Message{Type: Join, Flags: Transit, Relation: MyProspect, ID: 2, Terms: &JoinTerms{Transit: true}}
	frame := Frame{
		Delivery: Unicast, Stream: true, Ready: true, Protocol: YTMP, SourceCode: SourceInOpts, DestCode: HopReceiver,
		Hops: 64, Sequence: NoSequence, Source: Binding{Member: self, Code: NoCode}, Data: join.Append(nil),
	}
	same(t, "bytes", frame.Append(hop.Append(nil)), unhex(workedJoin))
	got, rest, err := new(Parser).Hop(unhex(workedJoin))
	same(t, "hop", []any{got, rest, err}, []any{hop, frame.Append(nil), nil})
}

func TestAHopHeaderIsIncompleteUntilItsLastByte(t *testing.T) {
	b := unhex("596f0102 0102030405060708 00000000" + annBody)
	for size := range len(b) {
		if _, _, err := new(Parser).Hop(b[:size]); !errors.Is(err, ErrShort) {
			t.Errorf("%d bytes give %v", size, err)
		}
	}
	hop, _, err := new(Parser).Hop(bytes.Replace(b, []byte("a.b"), []byte("A.B"), 1))
	same(t, "a name in capitals", []any{hop, err}, []any{Hop{NextCluster, Tag{1, 2, 3, 4, 5, 6, 7, 8}, 0, ann}, nil})
}

var packets = map[string]Packet{
	"01800002 00000009 00000005 6869": {Kind: Piece, First: true, Number: 9, Oldest: 5, Data: []byte("hi")},
	"01400001 ffffffff 00000005 68":   {Kind: Piece, Last: true, Number: 1<<32 - 1, Oldest: 5, Data: []byte("h")},
	"02000103 00000009 00000000":      {Kind: Nack, Number: 9, Missing: 259},
	"03000000 00000009 00000005":      {Kind: Heartbeat, Number: 9, Oldest: 5},
}

func TestClusterPacketsFollowTheLayout(t *testing.T) {
	for text, want := range packets {
		got, err := ParsePacket(unhex(text))
		same(t, text, []any{got, err}, []any{want, nil})
		same(t, text, want.Append(nil), unhex(text))
	}
}

var frames = map[string]Frame{
	"11810105 00030007 40000002 00000001 00000400 6869": {
		Delivery: Multicast, Ready: true, Protocol: Application, SourceCode: HopSender, DestCode: ToAll, Hops: 64, Sequence: 1<<32 + 1024, Data: []byte("hi"),
	},
	"12020105 01050003 ff000001 00000000 00000001 68": {
		Delivery: TreeAnycast, Stream: true, Protocol: Application, SourceCode: 0x105, DestCode: ToTransits | ToFeet, Hops: 255, Sequence: NoSequence, Data: []byte("h"),
	},
	"13010005 00010505 06000000 00000000 00000001": {
		Delivery: MeshAnycast, SourceCode: NoCode, DestCode: 5<<8 | ToTransits | ToStubs, Hops: 6, Sequence: NoSequence, Data: []byte{},
	},
	"14020210 00020002 01000000 00000000 00000001" + annOption + "0b050001 33330000 44440000 0a0b0c0d 0002626f": {
		Delivery: Unicast, Stream: true, Protocol: YDP, SourceCode: SourceInOpts, DestCode: DestInOpts, Hops: 1, Sequence: NoSequence,
		Source: Binding{ann, 0x105, true}, Dest: bob, Data: []byte{},
	},
	"15820105 fffe0001 02000000 00000000 00000400": {
		Delivery: Broadcast, Stream: true, Ready: true, Protocol: Application, SourceCode: LastCode, DestCode: ToTransits, Hops: 2, Sequence: FirstSequence, Data: []byte{},
	},
}

func TestFramesFollowTheLayout(t *testing.T) {
	for text, want := range frames {
		var got Frame
		unknown, err := new(Parser).Frame(unhex(text), &got)
		same(t, text, []any{got, unknown, err}, []any{want, Unknown{}, nil})
		same(t, text, want.Append(nil), unhex(text))
	}
}

var controls = map[string]Control{
	"01000c02 1181010b 00020007 40000000 00000000 00000400" + annOption: {Type: OptionAck, About: Frame{
		Delivery: Multicast, Ready: true, Protocol: Application, SourceCode: SourceInOpts, DestCode: ToAll, Hops: 64, Sequence: 1024, Source: Binding{ann, 0x105, true},
	}},
	"02000602 11020105 00090007 40000000 00000000 00000400": {Type: CodeUnrecognized, About: Frame{
		Delivery: Multicast, Stream: true, Protocol: Application, SourceCode: 9, DestCode: ToAll, Hops: 64, Sequence: 1024,
	}},
	"03000c02 1501010b 00020001 40000000 00000000 00000400" + annOption: {Type: InvalidNeighbor, About: Frame{
		Delivery: Broadcast, Protocol: Application, SourceCode: SourceInOpts, DestCode: ToTransits, Hops: 64, Sequence: 1024, Source: Binding{ann, 0x105, true},
	}},
	"04000102":                   {Type: HopCountExpired},
	"05000302 00000000 00004000": {Type: Sync, Answer: true},
	"05001002 000005dc 00028000 00000001 00000400 00070000" + annBody + "00000000 00000401 00010000" + bobBody: {
		Type: Sync, History: 1500 * time.Millisecond, More: true, Points: []Point{{ann, ToAll, 1<<32 + 1024}, {bob, ToTransits, 1025}},
	},
}

func TestControlMessagesFollowTheLayout(t *testing.T) {
	for text, want := range controls {
		got, unknown, err := new(Parser).Control(unhex(text))
		same(t, text, []any{got, unknown, err}, []any{want, Unknown{}, nil})
		same(t, text, want.Append(nil), unhex(text))
	}
}

const (
	// annEntry has an RTT of 1 ms, and bobEntry none.
	annEntry = " 050003e8 11112222 01020304 00000003 612e6200 "
	bobEntry = " 05ffffff 33334444 0a0b0c0d 00000002 626f0000 "
)

var annListed, bobListed = Entry{ann, time.Millisecond}, Entry{bob, UnknownRTT}

// messages has each type of message, and each type of record.
var messages = map[string]Message{
	"01008000 03fffffe 01000203 ff800000": {Type: Information, Flags: Transit, Relation: MyRendezvous, ID: LastID, Wants: new(
		WantCapacity | WantTransits | WantStubs | WantRootPath | WantStatistics | WantCodes | WantGroup | WantRoomForTransits | WantRoomForStubs)},
	"01000000 05000002 01000203 54800000": {Type: Information, Relation: MyRelative, ID: 2, Wants: new(WantTransits | WantRootPath | WantCodes | WantRoomForStubs)},
	"01000000 06000002 01000203 32000000": {Type: Information, Relation: MyProspectiveRelative, ID: 2, Wants: new(WantStubs | WantRootPath | WantGroup)},
	"01000000 00000002 01000203 89000000": {Type: Information, ID: 2, Wants: new(WantCapacity | WantStatistics | WantRoomForTransits)},
	"81004000 01000001 02000303 00000007 00000008": {
		Reply: true, Type: Information, Flags: Root, Relation: MyParent, ID: Unasked, Capacity: &Capacity{Transits: 3, TransitsBelow: true, Stubs: 4},
	},
	"81002000 02000002 03000803 00020000 01ffffff" + annEntry + "04000703 00010000" + bobEntry + "05000203 00000000": {
		Reply: true, Type: Information, Flags: Foot, Relation: MyChild, ID: 2,
		Transits: []Entry{{RTT: UnknownRTT}, annListed}, Stubs: []Entry{bobListed}, RootPath: []Entry{},
	},
	"81001000 07000002 09000703" + annOption + "0a000603 00010000 00050001 41676520 78000000 37000000 0b000503 00020000 00010000 6e000000 00000000": {
		Reply: true, Type: Information, Flags: Head, Relation: MyMeshNeighbor, ID: 2,
		Codes: []Binding{{ann, 0x105, true}}, Group: []Value{{"Age x", "7"}}, Statistics: []Value{{"n", ""}, {}},
	},
	"81000000 00000002 11000703 00010000" + annEntry + "12000203 00000000": {
		Reply: true, Type: Information, ID: 2, RoomForTransits: []Entry{annListed}, RoomForStubs: []Entry{},
	},
	"02000000 04000002 06000203 00010000 14000502" + annBody + "19000402" + bobBody: {
		Type: Join, Relation: MyProspect, ID: 2, Terms: &JoinTerms{Emergency: true}, Reservation: ann, Replacement: bob,
	},
	"82030000 00000002 07000303 00046675 6c6c0000": {Reply: true, Type: Join, Subtype: JoinNoCapacity, ID: 2, Text: new("full")},
	"03030000 00000002 1a000402" + bobBody:         {Type: Quit, Subtype: QuitReplaced, ID: 2, Authorized: bob},
	"04e00000 00000002 0e000203 0003e801 15000402" + bobBody: {
		Type: Switch, Subtype: SwitchCoordinated | SwitchPreliminary | SwitchReserve, ID: 2, Benefit: new(time.Millisecond), JoinTarget: bob,
	},
	"84010000 00000002 0e000203 0003e800":                       {Reply: true, Type: Switch, Subtype: SwitchWilling, ID: 2, Benefit: new(-time.Millisecond)},
	"05020000 00000002 08000c03 00020000" + annEntry + bobEntry: {Type: Intent, Subtype: IntentFlushBack, ID: 2, JoinPath: []Entry{annListed, bobListed}},
	"87020000 00000002 05000703 00010000" + bobEntry:            {Reply: true, Type: Trace, Subtype: TraceLoop, ID: 2, RootPath: []Entry{bobListed}},
	"88010000 00000001 0c000502 00030004 00000000 aaaaaaaa bbbbbbbb": {
		Reply: true, Type: Error, Subtype: ErrorUnrecognized, ID: Unasked, Unrecognized: &Unrecognized{[]int{0, 4}, unhex("aaaaaaaa bbbbbbbb")},
	},
	"09020000 00000002": {Type: RootAnnouncement, Subtype: IsNotRoot, ID: 2},
	"0a010000 00000002 0f000203 00000384 18000402" + bobBody: {Type: Pairwise, Subtype: CreateMesh, ID: 2, Lifetime: new(15 * time.Minute), Head: bob},
	"8b000000 00000001 10000502" + annBody:                   {Reply: true, Type: MemberDown, ID: Unasked, Down: ann},
	"8c020000 00000002":                                      {Reply: true, Type: ExtendReservation, Subtype: NotExtended, ID: 2},
	"8d000000 00000001 13000602 a8000003 11112222 01020304 003c0102 02010200": {Reply: true, Type: ClusterAnnounce, ID: Unasked, Announce: &Announce{
		Flags: Electing | Assigned | Quitting, Capacity: 3, UDP: 0x1111, TCP: 0x2222, IDP: 0x01020304, Age: 60, TTL: 1, Transport: NextCluster, Transports: []byte{1, 2},
	}},
	"8d000000 00000001 13000602 54000000 00000000 00000000 00000001 01010000 1b000402" + bobBody + "16000502" + annBody + "17000402" + bobBody + "0f000203 0000003c": {
		Reply: true, Type: ClusterAnnounce, ID: Unasked, Announce: &Announce{Flags: IsHead | WillQuit | OneWay, Transport: NextFrames, Transports: []byte{1}},
		HeadParent: bob, Pairs: []Pair{{ann, bob, time.Minute}},
	},
}

func TestMessagesAndRecordsFollowTheLayout(t *testing.T) {
	for text, want := range messages {
		got, unknown, err := new(Parser).Message(unhex(text))
		same(t, text, []any{got, unknown, err}, []any{&want, Unknown{}, nil})
		same(t, text, want.Append(nil), unhex(text))
	}
}

func TestSubtypesHaveTheirNumbers(t *testing.T) {
	for _, numbers := range [][]int{
		{JoinAccepted, JoinOther, JoinNoCapacity, JoinInRootPath, JoinBadReplacement, JoinOrphan}, {QuitAnticipated, QuitCompleted, QuitReplaced},
		{SwitchWilling, SwitchAccepted, SwitchRejected}, {IntentAsk + 1, IntentFlushOnward + 1, IntentFlushBack + 1},
		{IntentAccepted, IntentOther, IntentFrozen, IntentBadPath}, {TraceParents, TraceProspects}, {TraceClear, TraceLoop},
		{IsRoot, IsNotRoot}, {CreateMesh, CreateRendezvous, Destroy}, {Extended, NotExtended},
	} {
		same(t, "subtypes", numbers, []int{1, 2, 3, 4, 5, 6}[:len(numbers)])
	}
	same(t, "Switch bits", []int{SwitchCoordinated, SwitchPreliminary, SwitchReserve}, []int{0x80, 0x40, 0x20})
}

func TestTimesAreHeldToTheirFields(t *testing.T) {
	m := Message{Type: Information, Stubs: []Entry{{bob, time.Hour}}, Benefit: new(-time.Hour), Lifetime: new(time.Millisecond)}
	same(t, "bytes", m.Append(nil)[messageFixed:], unhex("04000703 00010000 05fffffe 33334444 0a0b0c0d 00000002 626f0000 0e000203 fffffe00 0f000203 00000001"))
}

func TestUnknownItemsAreListedByAct(t *testing.T) {
	var p Parser
	m, unknown, err := p.Message(unhex("01000000 00000002 0d000100 c8000201 00000000 0f000203 00000001 1c0001fe"))
	same(t, "records", []any{*m.Lifetime, unknown, err}, []any{time.Second, Unknown{Drop | Notify, []int{12}, 20}, nil})
	_, unknown, _ = p.Message(unhex("01000000 00000002" + strings.Repeat("c8000101", 5)))
	same(t, "five records", unknown, Unknown{Notify, []int{8, 12, 16, 20}, 24})
	_, unknown, _ = p.Message(unhex("06000000 00000002"))
	same(t, "message", unknown, Unknown{Drop | Notify, []int{0}, 8})
	_, unknown, _ = p.Control(unhex("09000101"))
	same(t, "control message", unknown, Unknown{Drop | Notify, []int{0}, 4})
	unknown, _ = p.Frame(unhex("11f10107 00030007 40000000 00000000 00000400 0c010000 fd010000"), new(Frame))
	same(t, "options", unknown, Unknown{Notify, []int{24}, 28})
}

// decoders each parse their input, and return the value and its bytes as we would write them.
var decoders = map[string]func(b []byte) (value any, again []byte, err error){
	"hop": func(b []byte) (any, []byte, error) {
		h, _, err := new(Parser).Hop(b)
		return h, h.Append(nil), err
	},
	"packet": func(b []byte) (any, []byte, error) {
		p, err := ParsePacket(b)
		return p, p.Append(nil), err
	},
	"frame": func(b []byte) (any, []byte, error) {
		var f Frame
		_, err := new(Parser).Frame(b, &f)
		return f, f.Append(nil), err
	},
	"control": func(b []byte) (any, []byte, error) {
		c, _, err := new(Parser).Control(b)
		return c, c.Append(nil), err
	},
	"message": func(b []byte) (any, []byte, error) {
		m, _, err := new(Parser).Message(b)
		if err != nil {
			return nil, nil, err
		}
		return m, m.Append(nil), nil
	},
}

func TestFaultyBytesAreRefused(t *testing.T) {
	const hop, rest, query = "596f0101 0102030405060708 00000000 11112222 01020304 ", " 00000000 00000400 ", "01000000 00000002 "
	for decoder, cases := range map[string][]string{
		"hop": {
			"596e0101 0102030405060708 00000000" + bobBody, "596f0201 0102030405060708 00000000" + bobBody, "596f0103 0102030405060708 00000000" + bobBody,
			hop + "00000000", hop + "00fe6161", hop + "0002611b", hop + "000261ff",
		},
		"packet": {"01800002 00000009 000000", "01800002 00000009 00000005 68", "01800000 00000009 00000005", "04000000 00000009 00000005"},
		"frame": {
			"21810105 00030007 40000000" + rest, "10810105 00030007 40000000" + rest, "16810105 00030007 40000000" + rest, "11830105 00030007 40000000" + rest,
			"11810104 00030007 40000004" + rest, "11810105 00000007 40000000" + rest, "11810105 ffff0007 40000000" + rest, "11810105 00020007 40000000" + rest,
			"11810105 00030007 40000001" + rest, "11810105 00030007 40000000" + rest + "00", "1181010b 00030007 40000000" + rest + annOption,
			"11810106 00030007 40000000" + rest + "0c000000", "11810106 00030007 40000000" + rest + "0c020000", "11810106 00020007 40000000" + rest + "07010001",
			"11810105 00030007 40010001" + rest + strings.Repeat("00", MaxData+1),
		},
		"control": {"0400", "04000002", "04000202", "04000102 04000102", "01000102", "02000102", "05000102", "05000302 00000000 00010000"},
		"message": {
			"01000000 000000", query + "01", query + "01000003", query + "01000103", query + "01000303 00000000", query + "02000203 00000000",
			query + "03000203 00010000", query + "03000303 00010000 00000000", query + "03000403 00010000 02000000 00000000",
			query + "07000203 00036162", query + "07000203 0001 0a00", query + "0b000303 00010000 00010000", query + "10000202 00000000",
			query + "16000402" + bobBody, query + "17000402" + bobBody, query + "13000602 00000000 00000000 00000000 00000000 04000000",
		},
	} {
		for _, text := range cases {
			if _, _, err := decoders[decoder](unhex(text)); !errors.Is(err, ErrMalformed) {
				t.Errorf("the %s %.100s gives %v", decoder, text, err)
			}
		}
	}
}

// fuzz checks that what is accepted can be written, and then reads as the same.
func fuzz[T any](f *testing.F, decoder string, corpus map[string]T) {
	for text := range corpus {
		f.Add(unhex(text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		first, again, err := decoders[decoder](slices.Clip(b))
		if c, ok := first.(Control); err != nil || ok && (c.Type < OptionAck || c.Type > Sync) {
			return
		}
		second, _, err := decoders[decoder](again)
		same(t, "read again", []any{second, err}, []any{first, nil})
	})
}

func FuzzHop(f *testing.F)     { fuzz(f, "hop", map[string]bool{workedJoin: true}) }
func FuzzPacket(f *testing.F)  { fuzz(f, "packet", packets) }
func FuzzFrame(f *testing.F)   { fuzz(f, "frame", frames) }
func FuzzControl(f *testing.F) { fuzz(f, "control", controls) }
func FuzzMessage(f *testing.F) { fuzz(f, "message", messages) }
