// Package inbox holds control packets between the goroutines that read them and
// the engine's. Each sender has its own queue and rate, and they take turns, so
// a flood delays nobody but its sender. HELLOs go ahead of all queues.
package inbox

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/token"
)

const (
	// maxSenders get a queue each, and any more share one.
	maxSenders = 4096
	// Bounds on queued bytes. A sender's holds the repair of 20,000 streams.
	// Below its reserve, a sender is not held to the total.
	senderReserve = 4 << 10
	maxPerSender  = 8 << 20
	maxTotal      = 32 << 20
	// overhead is what a queued packet takes besides its bytes.
	overhead = 128

	// Messages a second, for each sender. The fastest pace of HELLOs is far lower.
	helloRate   = 1000
	declineRate = 100
	maxHelloLen = 256
)

// Offsets in a control packet.
const (
	opCodeAt    = scmp.HeaderLen
	referenceAt = scmp.HeaderLen + 8
	senderAt    = scmp.HeaderLen + 12
	minLen      = senderAt + 4
)

// Item is a packet that owns its bytes.
type Item struct {
	encap.Packet
	// OverRate marks a CONNECT that is only to be refused.
	OverRate bool
}

func (i *Item) cost() int { return len(i.Data) + overhead }

// Inbox is safe for concurrent use.
type Inbox struct {
	// Ready has a value when Take may have something.
	Ready chan struct{}

	now                       func() time.Duration
	messages, hellos, decline token.Allowance

	mu      sync.Mutex
	senders map[senderKey]*sender
	// greeting senders have a HELLO waiting, and busy ones a queue.
	greeting, busy []*sender
	total          int
}

type senderKey struct {
	index int
	addr  netip.Addr
	mac   encap.MAC
}

type sender struct {
	// hello is the latest, which tells all that earlier ones would.
	hello  *Item
	queue  []*Item
	queued int
	recent bool

	messages, hellos, decline token.Bucket
}

// New returns an inbox that takes rate messages a second from each sender.
func New(rate int) *Inbox {
	start := time.Now()
	return &Inbox{
		Ready: make(chan struct{}, 1), senders: map[senderKey]*sender{},
		now:      func() time.Duration { return time.Since(start) },
		messages: perSecond(rate), hellos: perSecond(helloRate), decline: perSecond(declineRate),
	}
}

// SetRate changes the messages a second that it takes from each sender.
func (b *Inbox) SetRate(rate int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.messages = perSecond(rate)
}

// perSecond counts each message as a byte, and allows a second's worth at once.
func perSecond(count int) token.Allowance {
	return token.NewAllowance(flowspec.Rate(8*count), count, 0)
}

// ClaimedSender is a control packet's SenderIPAddress, if it is long enough to have one.
func ClaimedSender(p *encap.Packet) netip.Addr {
	if len(p.Data) < minLen {
		return netip.Addr{}
	}
	return netip.AddrFrom4([4]byte(p.Data[senderAt:]))
}

// Put copies a control packet in, or returns the reason to count its loss under.
func (b *Inbox) Put(p *encap.Packet) scmp.Reason {
	var op scmp.Op
	if len(p.Data) >= minLen {
		op = scmp.Op(p.Data[opCodeAt])
	}
	now := b.now()
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.senderOf(p)
	switch {
	// A HELLO with a Reference is a probe, and each of those needs its answer.
	case op == scmp.Hello && len(p.Data) <= maxHelloLen && binary.BigEndian.Uint16(p.Data[referenceAt:]) == 0:
		if s.hellos.Take(b.hellos, now, 1) > 0 {
			break
		}
		if _, err := scmp.Decode(p.Data); err != nil {
			// It must be counted and answered, and must not displace a good one.
			return b.enqueue(s, Item{Packet: *p})
		}
		b.greet(s, p)
		return scmp.NoError
	case s.messages.Take(b.messages, now, 1) == 0:
		return b.enqueue(s, Item{Packet: *p})
	case op == scmp.Connect && s.decline.Take(b.decline, now, 1) == 0:
		b.enqueue(s, Item{*p, true})
	}
	return scmp.DropLimits
}

// senderOf goes by what the carrier tells, and by the packet's word only if that is nothing.
func (b *Inbox) senderOf(p *encap.Packet) *sender {
	key := senderKey{p.Index, p.From, p.Sender}
	if !p.From.IsValid() && p.Sender == (encap.MAC{}) {
		key.addr = ClaimedSender(p)
	}
	s := b.senders[key]
	if s == nil && len(b.senders) >= maxSenders {
		key = senderKey{}
		s = b.senders[key]
	}
	if s == nil {
		s = &sender{}
		b.senders[key] = s
	}
	s.recent = true
	return s
}

func (b *Inbox) greet(s *sender, p *encap.Packet) {
	if s.hello == nil {
		b.greeting = append(b.greeting, s)
	}
	s.hello = own(Item{Packet: *p})
	b.signal()
}

func (b *Inbox) enqueue(s *sender, item Item) scmp.Reason {
	cost := item.cost()
	if s.queued+cost > maxPerSender || s.queued+cost > senderReserve && b.total+cost > maxTotal {
		return scmp.DropNoResrc
	}
	if len(s.queue) == 0 {
		b.busy = append(b.busy, s)
	}
	s.queue, s.queued, b.total = append(s.queue, own(item)), s.queued+cost, b.total+cost
	b.signal()
	return scmp.NoError
}

func own(item Item) *Item {
	item.Data = bytes.Clone(item.Data)
	return &item
}

func (b *Inbox) signal() {
	select {
	case b.Ready <- struct{}{}:
	default:
	}
}

// Take returns every HELLO, and then up to limit other packets, in the order
// that each sender sent them.
func (b *Inbox) Take(limit int) (items []*Item) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.greeting {
		items, s.hello = append(items, s.hello), nil
	}
	b.greeting = b.greeting[:0]
	for ; limit > 0 && len(b.busy) > 0; limit-- {
		s := b.busy[0]
		item := s.queue[0]
		s.queue[0] = nil
		items, s.queued, b.total = append(items, item), s.queued-item.cost(), b.total-item.cost()
		if b.busy, s.queue = b.busy[1:], s.queue[1:]; len(s.queue) > 0 {
			b.busy = append(b.busy, s)
		} else {
			s.queue = nil
		}
	}
	if len(b.busy) > 0 {
		b.signal()
	}
	return items
}

// Sweep forgets the senders that have sent nothing since the last Sweep.
func (b *Inbox) Sweep() {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.senders, func(_ senderKey, s *sender) (idle bool) {
		idle, s.recent = !s.recent, false
		return idle
	})
}
