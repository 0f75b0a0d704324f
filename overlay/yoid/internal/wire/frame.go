package wire

// Delivery is a frame's delivery mode (YDP 4).
type Delivery uint8

// The delivery modes.
const (
	Multicast Delivery = iota + 1
	TreeAnycast
	MeshAnycast
	Unicast
	Broadcast
)

// Protocol is what a frame carries.
type Protocol uint8

// The protocols.
const (
	YTMP Protocol = iota
	Application
	YDP
)

// Source Codes with a meaning of their own. The others are mnemonics.
const (
	// NoCode is an unknown source, or in a Binding one that is not to be stored.
	NoCode       = 1
	SourceInOpts = 2
	HopSender    = 3
	FirstCode    = 4
	LastCode     = 0xfffe
)

// The Dest Codes of a unicast that are no mnemonics.
const (
	HopReceiver = 1
	DestInOpts  = 2
)

// The Dest Code of the other modes is a mask of who gets the frame. A mesh anycast has its
// budget of hops in the high byte.
const (
	ToTransits = 1 << iota
	ToFeet
	ToStubs
	ToAll = ToTransits | ToFeet | ToStubs
)

// Sequence Numbers with a meaning of their own.
const (
	NoSequence    = 1
	FirstSequence = 1024
)

const (
	// FrameFixed is the size of a header without options.
	FrameFixed = 20
	// MaxData is the most that a frame carries.
	MaxData = 65536

	frameVersion              = 1
	optionSource, optionDest  = 1, 2
	bindingFixed, reversePath = 16, 0x8000
)

// Binding is a Frame Source option (YDP 4.1.1).
type Binding struct {
	Member
	Code    uint16
	Reverse bool
}

// Frame is a YDP frame.
type Frame struct {
	Delivery Delivery
	Stream   bool
	// Ready is the Pushback flag, which when set asks for application data.
	Ready                bool
	Protocol             Protocol
	SourceCode, DestCode uint16
	Hops                 uint8
	Sequence             uint64
	// Source and Dest are options, and absent if they name no member.
	Source Binding
	Dest   Member
	Data   []byte
}

// AppendHeader adds all of the frame but its Data to b.
func (f *Frame) AppendHeader(b []byte) []byte {
	start := len(b)
	b = append(b, frameVersion<<4|byte(f.Delivery), bit(f.Ready, byte(0x80))|(1+bit(f.Stream, byte(1))), byte(f.Protocol), 0)
	b = be.AppendUint16(be.AppendUint16(b, f.SourceCode), f.DestCode)
	b = be.AppendUint64(be.AppendUint32(b, uint32(f.Hops)<<24|uint32(len(f.Data))), f.Sequence)
	if f.Source.Known() {
		b = f.Source.append(b, optionSource)
	}
	if f.Dest.Known() {
		b = Binding{Member: f.Dest, Code: NoCode}.append(b, optionDest)
	}
	b[start+3] = byte((len(b) - start) / word)
	return b
}

// Append adds the frame to b.
func (f *Frame) Append(b []byte) []byte { return append(f.AppendHeader(b), f.Data...) }

func (o Binding) append(b []byte, kind byte) []byte {
	start := len(b)
	b = be.AppendUint16(be.AppendUint16(append(b, kind<<2|byte(Drop|Notify), 0), o.Code), o.UDP)
	b = be.AppendUint16(be.AppendUint16(be.AppendUint16(b, bit(o.Reverse, uint16(reversePath))), o.TCP), 0)
	b = pad(appendName(be.AppendUint32(b, o.IDP), o.Name), start)
	b[start+1] = byte((len(b) - start) / word)
	return b
}

func (p *Parser) binding(b []byte) (o Binding, err error) {
	if len(b) < bindingFixed {
		return o, ErrMalformed
	}
	o.Code, o.UDP, o.Reverse = be.Uint16(b[2:]), be.Uint16(b[4:]), be.Uint16(b[6:])&reversePath != 0
	o.TCP, o.IDP = be.Uint16(b[8:]), be.Uint32(b[12:])
	o.Name, _, err = p.name(b[bindingFixed:])
	return o, whole(err)
}

// FrameLen is the length of the frame at the start of b, which need not all be there yet.
func FrameLen(b []byte) (int, error) {
	if len(b) < FrameFixed {
		return 0, ErrShort
	}
	header, data := word*int(b[3]), int(be.Uint32(b[8:])&0xffffff)
	if b[0]>>4 != frameVersion || header < FrameFixed || data > MaxData {
		return 0, ErrMalformed
	}
	return header + data, nil
}

// Frame parses all of b into f. The unknown options' offsets count from the start of b.
func (p *Parser) Frame(b []byte, f *Frame) (unknown Unknown, err error) {
	if size, err := FrameLen(b); err != nil || size != len(b) {
		return unknown, ErrMalformed
	}
	if unknown, err = p.header(b, f); err != nil {
		return unknown, err
	}
	f.Data = b[word*int(b[3]):]
	if mode := b[1] & 15; mode != 1 && mode != 2 || f.Delivery < Multicast || f.Delivery > Broadcast ||
		f.SourceCode == 0 || f.SourceCode > LastCode || f.Source.Known() != (f.SourceCode == SourceInOpts) {
		return unknown, ErrMalformed
	}
	return unknown, nil
}

// header parses a header with its options, from the start of b.
func (p *Parser) header(b []byte, f *Frame) (unknown Unknown, err error) {
	if _, err := FrameLen(b); err != nil || len(b) < word*int(b[3]) {
		return unknown, ErrMalformed
	}
	*f = parseFixed(b)
	for at, end := FrameFixed, word*int(b[3]); at < end && err == nil; {
		next := at + word*int(b[at+1])
		if next == at || next > end {
			return unknown, ErrMalformed
		}
		switch b[at] >> 2 {
		case optionSource:
			f.Source, err = p.binding(b[at:next])
		case optionDest:
			var dest Binding
			dest, err = p.binding(b[at:next])
			f.Dest = dest.Member
		default:
			unknown.add(Act(b[at]&3), at, next)
		}
		at = next
	}
	return unknown, err
}

func parseFixed(b []byte) Frame {
	return Frame{
		Delivery: Delivery(b[0] & 15), Stream: b[1]&15 == 2, Ready: b[1]&0x80 != 0, Protocol: Protocol(b[2]),
		SourceCode: be.Uint16(b[4:]), DestCode: be.Uint16(b[6:]), Hops: b[8], Sequence: be.Uint64(b[12:]),
	}
}
