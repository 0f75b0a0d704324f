package client

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// ListenOptions say which streams to be offered.
type ListenOptions struct {
	SAP uint16
	// Protocol is the NextPcol, an IP protocol number. Zero means 253.
	Protocol uint8
}

// Listener receives the offers of streams to one SAP. It is safe for concurrent use.
type Listener struct {
	client *Client
	conn   *connection
	state
	offers []*Offer
}

// Offer is a stream that would like this host as a target. The agent refuses
// one that gets no answer within four seconds.
type Offer struct {
	Name string
	// Origin is the sending program, and Target the address that it asked for.
	Origin, Target Target
	// Spec is what the path gives.
	Spec     flowspec.Spec
	UserData []byte
	// Route lists the agents after the origin, if it asked for a record of them.
	Route []netip.Addr
	// Reverse is what this target may send back. Its Rate is 0 unless the stream is full duplex.
	Reverse flowspec.Spec
	// The rest are as in the origin's Options.
	Groups                   []Group
	Timestamps               Timestamps
	PointToPoint, NoRecovery bool

	listener *Listener
	handle   uint64
}

// Listen claims a SAP. Only one program at a time can hold it.
func (c *Client) Listen(ctx context.Context, o ListenOptions) (*Listener, error) {
	l := &Listener{client: c}
	var err error
	l.conn, _, err = c.connect(ctx, &wire.Message{Op: wire.Listen, SAP: o.SAP, Protocol: cmp.Or(o.Protocol, defaultProtocol)}, handler{message: l.onOffer})
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (l *Listener) onOffer(m *wire.Message) {
	if m.Op != wire.Offered || m.Origin == nil {
		return
	}
	e := eventIn(m)
	offer := &Offer{
		Name: m.Name, Origin: targetOf(*m.Origin), Target: e.Target,
		Spec: e.Spec, UserData: e.UserData, Route: e.Route, Reverse: e.Reverse, Groups: groupsOf(m.Groups),
		Timestamps: e.Timestamps, PointToPoint: m.Options&scmp.OptPTP != 0, NoRecovery: m.Options&scmp.OptNoRecovery != 0,
		listener: l, handle: m.Handle,
	}
	l.update(func() {
		if l.offers = append(l.offers, offer); len(l.offers) > maxEvents {
			l.offers = l.offers[1:]
		}
	})
}

// Next waits for an offer.
func (l *Listener) Next(ctx context.Context) (offer *Offer, err error) {
	err = l.await(ctx, l.conn, func() bool {
		if len(l.offers) > 0 {
			offer, l.offers = l.offers[0], l.offers[1:]
		}
		return offer != nil
	})
	return offer, err
}

// Close gives up the SAP and refuses unanswered offers. Accepted streams go on.
func (l *Listener) Close() { l.conn.close() }

// Refuse declines the stream with AccessDenied. The origin is shown userData,
// of which only the first 248 bytes fit.
func (o *Offer) Refuse(ctx context.Context, userData []byte) error {
	_, err := o.listener.conn.request(ctx, &wire.Message{Op: wire.Refuse, Handle: o.handle, Reason: scmp.AccessDenied, UserData: userData})
	return err
}

// AcceptOptions go with an acceptance. The zero value will do.
type AcceptOptions struct {
	// UserData, of up to 248 bytes, is shown to the origin.
	UserData []byte
	// MaxRate, if set, is the most that this target takes. Accept fails if the
	// origin's MinRate is above it.
	MaxRate flowspec.Rate
	// Timestamps requires or forbids them. By default they are allowed.
	Timestamps Timestamps
	// AcceptCharges agrees to pay, if the offer's Spec asks that. Otherwise the
	// stream is still accepted, and the origin learns that this target will not.
	AcceptCharges bool
	// Paced is as in Options, for what is sent back.
	Paced bool
}

// Accept joins the stream. If it fails because the options do not suit the
// offer, that can still be refused, or accepted with others.
func (o *Offer) Accept(ctx context.Context, options AcceptOptions) (*Receiver, error) {
	err := options.Timestamps.check()
	if err != nil {
		return nil, err
	}
	r := newReceiver(o, options)
	accept := &wire.Message{
		Op: wire.Accept, Handle: o.handle, UserData: options.UserData,
		Options: uint8(options.Timestamps), Pays: options.AcceptCharges, Paced: options.Paced, MaxRate: options.MaxRate,
	}
	if r.conn, _, err = o.listener.client.connect(ctx, accept, handler{r.onEvent, r.onPacket}); err != nil {
		return nil, err
	}
	return r, nil
}
