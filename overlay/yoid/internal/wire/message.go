package wire

import "time"

// Type is that of a YTMP message (YTMP 5).
type Type uint8

// The types of message.
const (
	Information       Type = 1
	Join              Type = 2
	Quit              Type = 3
	Switch            Type = 4
	Intent            Type = 5
	Trace             Type = 7
	Error             Type = 8
	RootAnnouncement  Type = 9
	Pairwise          Type = 10
	MemberDown        Type = 11
	ExtendReservation Type = 12
	ClusterAnnounce   Type = 13
)

// Subtypes, by message.
const (
	JoinAccepted, JoinOther, JoinNoCapacity, JoinInRootPath, JoinBadReplacement, JoinOrphan = 1, 2, 3, 4, 5, 6
	QuitAnticipated, QuitCompleted, QuitReplaced                                            = 1, 2, 3
	SwitchCoordinated, SwitchPreliminary, SwitchReserve                                     = 0x80, 0x40, 0x20
	SwitchWilling, SwitchAccepted, SwitchRejected                                           = 1, 2, 3
	IntentAsk, IntentFlushOnward, IntentFlushBack                                           = 0, 1, 2
	IntentAccepted, IntentOther, IntentFrozen, IntentBadPath                                = 1, 2, 3, 4
	TraceParents, TraceProspects                                                            = 1, 2
	TraceClear, TraceLoop                                                                   = 1, 2
	ErrorUnrecognized                                                                       = 1
	IsRoot, IsNotRoot                                                                       = 1, 2
	CreateMesh, CreateRendezvous, Destroy                                                   = 1, 2, 3
	Extended, NotExtended                                                                   = 1, 2
)

// Flags describe a message's initiator.
type Flags uint16

// The flags.
const (
	Transit Flags = 0x8000 >> iota
	Root
	Foot
	Head
)

// Relation is what the receiver is to the sender.
type Relation uint8

// The relations.
const (
	Unrelated Relation = iota
	MyParent
	MyChild
	MyRendezvous
	MyProspect
	MyRelative
	MyProspectiveRelative
	MyMeshNeighbor
)

// Message IDs.
const (
	Unasked = 1
	FirstID = 2
	LastID  = 0xfffffe
)

// Items is the mask of a Get Member Information query.
type Items uint32

// The items.
const (
	WantCapacity Items = 0x80000000 >> iota
	WantTransits
	WantStubs
	WantRootPath
	WantStatistics
	WantCodes
	WantGroup
	WantRoomForTransits
	WantRoomForStubs
)

// Message is a YTMP message. A record is absent if its field is nil or a zero Member,
// so an empty list is not nil.
type Message struct {
	Reply    bool
	Type     Type
	Subtype  uint8
	Flags    Flags
	Relation Relation
	ID       uint32

	Wants    *Items
	Capacity *Capacity
	// RoomForTransits and RoomForStubs list the children that have some, or some below them.
	Transits, Stubs, RootPath, JoinPath, RoomForTransits, RoomForStubs []Entry

	Terms             *JoinTerms
	Text              *string
	Codes             []Binding
	Group, Statistics []Value
	Unrecognized      *Unrecognized
	// Benefit is the RTT Change record, and negative for a loss.
	Benefit  *time.Duration
	Lifetime *time.Duration
	Announce *Announce
	Pairs    []Pair

	Down, Reservation, JoinTarget, Head, Replacement, Authorized, HeadParent Member
}

// Capacity is how many more children a member takes, and whether any below it takes some.
type Capacity struct {
	Transits, Stubs           uint32
	TransitsBelow, StubsBelow bool
}

// UnknownRTT is the RTT of an Entry that has not been measured.
const UnknownRTT time.Duration = 0xffffff * time.Microsecond

// Entry is a member in a list. The null entry has a zero Member.
type Entry struct {
	Member
	RTT time.Duration
}

// JoinTerms is the Join Query record.
type JoinTerms struct{ Transit, Emergency bool }

// Value is a statistic, or a setting of the group.
type Value struct{ Name, Value string }

// Unrecognized quotes a frame, and gives the offsets in it of up to four unknown items.
type Unrecognized struct {
	Offsets []int
	Frame   []byte
}

// Pair is a mesh link that a member of a cluster holds.
type Pair struct {
	Near, Far Member
	Lifetime  time.Duration
}

// ClusterFlags are those of a Cluster Announce record.
type ClusterFlags uint16

// The flags.
const (
	Electing ClusterFlags = 0x8000 >> iota
	IsHead
	Assigned
	WillQuit
	Quitting
	OneWay
)

// Announce is the Cluster Announce record.
type Announce struct {
	Flags    ClusterFlags
	Capacity uint16
	UDP, TCP uint16
	IDP      uint32
	// Age is in minutes.
	Age        uint16
	TTL        uint8
	Transport  Next
	Transports []byte
}

const messageFixed = 8

// Append adds the message to b.
func (m *Message) Append(b []byte) []byte {
	b = be.AppendUint16(append(b, bit(m.Reply, byte(0x80))|byte(m.Type), m.Subtype), uint16(m.Flags))
	return m.appendRecords(be.AppendUint32(b, uint32(m.Relation)<<24|m.ID))
}

// Message parses a frame's Data, from whose start the unknown items' offsets count.
func (p *Parser) Message(b []byte) (m *Message, unknown Unknown, err error) {
	if len(b) < messageFixed {
		return nil, unknown, ErrMalformed
	}
	m = &Message{
		Reply: b[0]&0x80 != 0, Type: Type(b[0] & 0x7f), Subtype: b[1], Flags: Flags(be.Uint16(b[2:])) & (Transit | Root | Foot | Head),
		Relation: Relation(b[4]), ID: be.Uint32(b[4:]) & 0xffffff,
	}
	if m.Type < Information || m.Type == 6 || m.Type > ClusterAnnounce {
		unknown.add(Drop|Notify, 0, messageFixed)
		return m, unknown, nil
	}
	for rest, previous := b[messageFixed:], byte(0); len(rest) > 0; {
		start := len(b) - len(rest)
		kind, act, body, after, err := splitItem(rest)
		if err != nil {
			return nil, unknown, err
		}
		if known, err := p.record(m, kind, previous, body); err != nil {
			return nil, unknown, err
		} else if !known {
			unknown.add(act, start, len(b)-len(after))
		}
		rest, previous = after, kind
	}
	for _, pair := range m.Pairs {
		if !pair.Far.Known() {
			return nil, unknown, ErrMalformed
		}
	}
	return m, unknown, nil
}
