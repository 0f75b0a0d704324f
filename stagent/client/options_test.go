package client_test

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
)

func (l *local) wantError(err error, text string) {
	if l.t.Helper(); err == nil || !strings.Contains(err.Error(), text) {
		l.t.Errorf("got %v, want an error with %q", err, text)
	}
}

// join adds a target, and returns both its end and its answer.
func (l *local) join(s *client.Stream, sap uint16, options client.AcceptOptions) (*client.Receiver, client.Event) {
	listener := l.listen(sap)
	defer listener.Close()
	l.check(s.Add(l.ctx, here(sap)))
	r := must(must(listener.Next(l.ctx)).Accept(l.ctx, options))
	return r, must(s.Event(l.ctx))
}

func TestAnOfferShowsTheOriginsOptions(t *testing.T) {
	l := start(t)
	listener, first, second := l.listen(1), must(l.NewGroup(l.ctx)), must(l.NewGroup(l.ctx))
	if first == second {
		t.Errorf("two groups are called %s", first)
	}
	groups := []client.Group{
		{Name: first, Relation: client.ShareBandwidth},
		{Name: first, Subgroup: 4, Relation: 99},
		{Name: second, Relation: client.PreemptTogether},
	}
	s := must(l.Open(l.ctx, client.Options{
		Targets: []client.Target{here(1)}, Request: modest, PointToPoint: true, NoRecovery: true,
		Timestamps: client.TimestampsOptional, Groups: groups, Reverse: &flowspec.Request{Rate: 8000, Size: 10},
	}))
	o := must(listener.Next(l.ctx))
	if !o.PointToPoint || !o.NoRecovery || o.Timestamps != client.TimestampsOptional || !reflect.DeepEqual(o.Groups, groups) || o.Reverse.Rate() != 8000 {
		t.Errorf("the offer is %+v", o)
	}
	l.wantError(s.Add(l.ctx, here(2)), "PTPError")
}

func TestATargetSetsItsTerms(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: flowspec.Request{Rate: 1e6, MinRate: 2e5, Size: 100, ReverseCharge: true}}))
	if _, e := l.join(s, 1, client.AcceptOptions{AcceptCharges: true}); !e.Spec.ReverseCharge() || e.Spec.Rate() != 1e6 {
		t.Errorf("the one that pays answered %+v", e.Spec)
	}
	if _, e := l.join(s, 2, client.AcceptOptions{MaxRate: 4e5}); e.Spec.ReverseCharge() || e.Spec.Rate() != 4e5 {
		t.Errorf("the slow one answered %+v", e.Spec)
	}
	listener := l.listen(3)
	l.check(s.Add(l.ctx, here(3)))
	_, err := must(listener.Next(l.ctx)).Accept(l.ctx, client.AcceptOptions{MaxRate: 1e5})
	l.wantError(err, "less than the origin will settle for")
}

func TestTimestampsAreNegotiated(t *testing.T) {
	const never, always, optional = client.TimestampsNever, client.TimestampsAlways, client.TimestampsOptional
	for _, c := range []struct {
		origin, target client.Timestamps
		stamped        bool
		err            string
	}{
		{0, 0, false, ""}, {never, optional, false, ""}, {optional, optional, false, ""}, {optional, never, false, ""},
		{optional, always, true, ""}, {always, 0, true, ""}, {always, always, true, ""},
		{0, always, false, "does not offer"}, {never, always, false, "does not offer"}, {always, never, false, "always sends"},
		{always, 4, false, "no timestamp mode 4"},
	} {
		t.Run(fmt.Sprint(c.origin, c.target), func(t *testing.T) {
			l := start(t)
			listener := l.listen(1)
			s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1)}, Request: modest, Timestamps: c.origin}))
			r, err := must(listener.Next(l.ctx)).Accept(l.ctx, client.AcceptOptions{Timestamps: c.target})
			if c.err != "" {
				l.wantError(err, c.err)
				return
			}
			must(s.Wait(l.ctx))
			before := time.Now()
			l.check(s.Send(l.ctx, nil))
			if got := must(r.Receive(l.ctx)).Timestamp; got.IsZero() == c.stamped || c.stamped && (got.Before(before) || got.After(time.Now())) {
				t.Errorf("a packet sent at %v has the timestamp %v", before, got)
			}
		})
	}
}

func TestAPacketKeepsItsTimestampAndPriority(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: flowspec.Request{Rate: 1e9, Size: flowspec.MaxSize}, Timestamps: client.TimestampsAlways}))
	r, _ := l.join(s, 1, client.AcceptOptions{})
	if s.Size() != flowspec.MaxSize-8 {
		t.Errorf("%d bytes are said to fit beside a timestamp", s.Size())
	}
	// NTP's count of seconds wraps between these.
	for priority, stamp := range []time.Time{time.Date(1990, 10, 1, 0, 0, 0, 1, time.UTC), time.Date(2040, 1, 2, 3, 4, 5, 999_999_999, time.UTC)} {
		l.check(s.SendPacket(l.ctx, client.Packet{Payload: make([]byte, s.Size()), Priority: uint8(priority), Timestamp: stamp}))
		if got := must(r.Receive(l.ctx)); !got.Timestamp.Equal(stamp) || int(got.Priority) != priority || len(got.Payload) != s.Size() {
			t.Errorf("got %d bytes of priority %d at %v, want %v", len(got.Payload), got.Priority, got.Timestamp, stamp)
		}
	}
	l.wantError(s.SendPacket(l.ctx, client.Packet{Priority: 8}), "0 to 7")
}

func TestTargetsThatDisagreeOnTimestampsCannotShareAStream(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest, Timestamps: client.TimestampsOptional}))
	l.join(s, 1, client.AcceptOptions{Timestamps: client.TimestampsAlways})
	r, e := l.join(s, 2, client.AcceptOptions{Timestamps: client.TimestampsNever})
	if e.Kind != client.Refused || !strings.Contains(string(e.UserData), "timestamps") {
		t.Fatalf("the origin heard %v, saying %q", e, e.UserData)
	}
	_, err := l.drain(r)
	l.wantError(err, "AccessDenied")

	l.check(s.Drop(l.ctx, here(1)))
	r, _ = l.join(s, 3, client.AcceptOptions{Timestamps: client.TimestampsNever})
	l.check(s.Send(l.ctx, nil))
	if p := must(r.Receive(l.ctx)); !p.Timestamp.IsZero() {
		t.Error("timestamps outlasted the target that required them")
	}
}

func TestImpossibleOptionsAreNamed(t *testing.T) {
	l := start(t)
	route := func(parts ...scmp.SrcRoute) client.Options {
		return client.Options{Routes: map[client.Target][]scmp.SrcRoute{here(1): parts}}
	}
	for want, o := range map[string]client.Options{
		"choose up to 62":      {RecordRoute: 63},
		"no timestamp mode 64": {Timestamps: 64},
		`"talks" is not a`:     {Groups: []client.Group{{Name: "talks"}}},
		"no reverse stream":    {ReverseGroups: []client.Group{{Name: "192.0.2.1/1/1"}}},
		"the reverse stream":   {Reverse: &flowspec.Request{Size: 100}},
		"is empty":             route(scmp.SrcRoute{}),
		"through ::1":          route(scmp.SrcRoute{Hops: []netip.Addr{netip.IPv6Loopback()}}),
	} {
		o.Targets, o.Request = []client.Target{here(1)}, modest
		_, err := l.Open(l.ctx, o)
		l.wantError(err, want)
	}
}

func TestATargetTakesItsRouteEachTimeItIsAdded(t *testing.T) {
	l := start(t)
	listener := l.listen(1)
	// The agent has no link, so it can only say where the route would have led.
	detour := must(client.ParseRoute("loose=192.0.2.9"))
	s := must(l.Open(l.ctx, client.Options{Request: modest, Routes: map[client.Target][]scmp.SrcRoute{here(1): detour}}))
	for range 2 {
		l.check(s.Add(l.ctx, here(1)))
		if e := must(s.Event(l.ctx)); e.Reason != scmp.NoRouteToAgent || e.NextHop != detour[0].Hops[0] {
			t.Errorf("got %v, at %v", e, e.NextHop)
		}
	}
	s.SetRoute(here(1))
	l.check(s.Add(l.ctx, here(1)))
	l.accept(listener)
	if e := must(s.Event(l.ctx)); e.Kind != client.Accepted {
		t.Errorf("without the route: %v", e)
	}
}

func TestSourceRoutesAreParsed(t *testing.T) {
	const hop = ",ip-loose=192.0.2.1"
	for text, want := range map[string]string{
		"loose=192.0.2.1,loose=192.0.2.2,strict=192.0.2.3":       "[{false false [192.0.2.1 192.0.2.2]} {false true [192.0.2.3]}]",
		"ip-loose=192.0.2.1,ip-strict=192.0.2.2,loose=192.0.2.3": "[{true false [192.0.2.1]} {true true [192.0.2.2]} {false false [192.0.2.3]}]",
		"":                          "is not a hop",
		"via=192.0.2.1":             "is not a hop",
		"loose=router":              "is not a hop",
		"strict=224.0.0.7":          "cannot lead through 224.0.0.7",
		strings.Repeat(hop, 10)[1:]: "at most 9 routers",
		strings.Repeat(",loose=192.0.2.1", 60)[1:]: "too long",
	} {
		if got := fmt.Sprint(client.ParseRoute(text)); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
