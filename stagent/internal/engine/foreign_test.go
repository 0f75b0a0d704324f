package engine_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/status"
)

// Messages that our own agents would never send.

var foreignName = scmp.Name{ID: 7, Addr: netip.MustParseAddr("10.0.1.1"), Timestamp: 1}

func (s *script) connectParams(targets ...string) []scmp.Param {
	origin := scmp.Origin{NextPcol: nextPcol, Addr: foreignName.Addr}
	return []scmp.Param{foreignName, origin, scmp.FlowSpec{Spec: must(voice.Spec())}, scmp.TargetList(s.targets(targets))}
}

// inject delivers m as if it had been sent in the given direction.
func (s *script) inject(direction string, m *scmp.Message) {
	from, to := s.direction(direction)
	for _, net := range to.networks {
		if addr, ok := net.addrs[from]; ok {
			m.Sender = addr
			to.receive(net, addr, engine.Native, must(m.AppendBinary(nil)))
			return
		}
	}
}

// last is the latest message sent, which the script need not mention.
func (s *script) last() *packet {
	p := s.sent[len(s.sent)-1]
	s.sent = s.sent[:len(s.sent)-1]
	return p
}

func TestAKnownTargetOnTheSameLinkIsAcceptedAgain(t *testing.T) {
	s := play(t, line, `listen R`, `crash S`)
	first := &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 9, Reference: 1, HID: 50, Params: s.connectParams("R")}
	s.inject("S>R", first)
	s.play(`R>S HID-APPROVE hid=50 ref=first`, `R>S ACCEPT R lnk=first`)
	s.inject("S>R", first)
	s.play(`R>S HID-APPROVE hid=50 ref=first`)
	s.inject("S>R", &scmp.Message{Op: scmp.Connect, SVLId: 9, Reference: 2, Params: s.connectParams("R")})
	s.play(`R>S ACCEPT R lnk=second`, `R>S ACK ref=second`)
}

// foreignStream has R carry a stream to X and X:2 for an S that the test plays.
func foreignStream(t *testing.T) *script {
	t.Helper()
	s := play(t, line, `listen X X:2`, `crash S`)
	s.inject("S>R", &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 9, Reference: 1, HID: 50, Params: s.connectParams("X", "X:2")})
	s.play(`settle`)
	return s
}

func TestTheGlobalBitStandsForEveryTarget(t *testing.T) {
	s := foreignStream(t)
	slower := scmp.FlowSpec{Spec: must(flowspec.Request{Rate: 32e3, Size: 160}.Spec())}
	s.inject("S>R", &scmp.Message{Op: scmp.Change, Options: scmp.OptGlobal, SVLId: 9, Reference: 2, Params: []scmp.Param{foreignName, slower, scmp.UserData("why")}})
	s.play(`R>X CHANGE X X:2`, `X hears changed rate=32k data=why`, `X hears changed rate=32k data=why`, `settle`)
	s.inject("S>R", &scmp.Message{Op: scmp.Disconnect, Options: scmp.OptGlobal, Reason: scmp.ApplAbort, SVLId: 9, Reference: 3, Params: []scmp.Param{foreignName}})
	s.play(`R>X DISCONNECT X X:2 ApplAbort`, `settle`, `empty`)
}

func TestAStreamHoldsAtMostFourHIDs(t *testing.T) {
	s := foreignStream(t)
	for i, answer := range []string{"HID-APPROVE hid=51", "HID-APPROVE hid=52", "HID-APPROVE hid=53", "ERROR-IN-REQUEST TooManyHIDs"} {
		s.inject("S>R", &scmp.Message{Op: scmp.HIDChange, Options: scmp.OptAdd, SVLId: 9, Reference: uint16(2 + i), HID: uint16(51 + i), Params: []scmp.Param{foreignName}})
		s.play("R>S " + answer)
	}
}

// refusedByU has a U that the test plays refuse R's first CONNECT.
func refusedByU(t *testing.T, reason scmp.Reason) *script {
	t.Helper()
	s := play(t, diamond, `listen X`, `crash U`)
	s.step([]string{"open", "S", "X"})
	s.Run(latency)
	connect := s.sent[slices.IndexFunc(s.sent, func(p *packet) bool { return p.to.name == "U" })]
	s.inject("U>R", &scmp.Message{
		Op: scmp.Refuse, Reason: reason, RVLId: connect.SVLId, SVLId: 9, Reference: 1, LnkReference: connect.Reference,
		Params: []scmp.Param{s.streams["S"].name, scmp.TargetList{s.target("X")}},
	})
	return s
}

func TestAnUnknownReasonIsFinal(t *testing.T) {
	refusedByU(t, 27).play(`S hears refused X Reason27`, `no R>V`, `settle`)
}

func TestStreamExistsInARefuseIsRetriedToo(t *testing.T) {
	refusedByU(t, scmp.StreamExists).play(`R>U CONNECT X ref=1`, `R>U ACK`, `R>U CONNECT X ref=2 at=10ms`, `no R>S REFUSE`, `settle`)
}

func TestAnAcceptForNoConnectIsAnError(t *testing.T) {
	s := play(t, line, `crash X`)
	s.inject("X>R", &scmp.Message{Op: scmp.Accept, RVLId: 20, SVLId: 9, Reference: 3, LnkReference: 4, Params: s.connectParams("X")})
	s.play(`R>X ERROR-IN-RESPONSE LnkRefUnknown`, `empty`)
}

func TestAFlowSpecThatMustBeUnderstoodIsRefused(t *testing.T) {
	s := play(t, line, `listen R`, `crash S`)
	params := s.connectParams("R")
	spec := params[2].(scmp.FlowSpec)
	spec.Version, spec.Tradeoffs, spec.Extension = 9, 0x8000, "more"
	params[2] = spec
	s.inject("S>R", &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 9, Reference: 1, HID: 50, Params: params})
	s.play(`R>S REFUSE R FlowVerBad`, `empty`)
}

func TestMalformedPacketsAreCountedAndAnsweredAndHarmNothing(t *testing.T) {
	var vectors struct {
		Malformed []struct{ Name, Hex, Reason string }
	}
	if err := json.Unmarshal(must(os.ReadFile("../../../scmp/testdata/vectors.json")), &vectors); err != nil || len(vectors.Malformed) == 0 {
		t.Fatal("no vectors:", err)
	}
	s := play(t, figure2, `listen B`, `open A B`, `settle`)
	router, left := s.node("1"), s.network("left")
	answered := 0
	for _, v := range vectors.Malformed {
		b := must(hex.DecodeString(v.Hex))
		before := router.LinkStatus(left.ID).Drops[v.Reason]
		router.receive(left, s.address("A"), engine.IP, b)
		if router.LinkStatus(left.ID).Drops[v.Reason] != before+1 {
			t.Errorf("%s was not counted as %s", v.Name, v.Reason)
		}
		_, err := scmp.Decode(b)
		partial := err.(*scmp.Error).Partial
		if silent := partial == nil || partial.Op == scmp.ErrorInRequest || partial.Op == scmp.ErrorInResponse; silent != (len(s.sent) == 0) {
			t.Fatalf("%s got %d answers", v.Name, len(s.sent))
		} else if silent {
			continue
		}
		answered++
		reply, want := s.last(), scmp.ErrorInRequest
		switch partial.Op {
		case scmp.Ack, scmp.HIDApprove, scmp.HIDReject, scmp.StatusResponse, scmp.Accept:
			want = scmp.ErrorInResponse
		case scmp.Refuse:
			if partial.LnkReference != 0 {
				want = scmp.ErrorInResponse
			}
		}
		quoted, _ := scmp.Find[scmp.ErroredPDU](reply.Message)
		if reply.Op != want || reply.Reason.String() != v.Reason || reply.Reference != partial.Reference || !bytes.HasPrefix(b, quoted.PDU) {
			t.Errorf("%s was answered by %s, Reference %d", v.Name, s.show(reply), reply.Reference)
		}
	}
	if answered == 0 {
		t.Error("no vector was answered")
	}
	s.play(`quiet 5s`, `data A reaches B`)
}

// FuzzReceive gives a router in a live stream any well-formed or malformed
// message. It must not panic, and must hold nothing once all is quiet.
func FuzzReceive(f *testing.F) {
	for op := range uint8(18) {
		f.Add(op, uint8(0x80), uint16(8), uint16(6), uint8(op), op%2 == 0)
	}
	f.Fuzz(func(t *testing.T, op, options uint8, ref, value uint16, paramMask uint8, fromUpstream bool) {
		s := play(t, line, `listen X R`, `open S X`, `S hears accepted X`, `wait 10ms`)
		s.play(`add S R`, `drop S R`, `change S rate=32k`, `settle`)
		m := &scmp.Message{Op: scmp.Op(1 + op%17), Options: options, Reference: ref, LnkReference: ref / 2, HID: value, Reason: scmp.Reason(value % 70)}
		direction := "X>R"
		s.node("R").Streams(func(_ engine.StreamID, st status.Stream) { m.RVLId = st.NextHops[0].VLId })
		s.node("X").Streams(func(_ engine.StreamID, st status.Stream) { m.SVLId = st.PreviousHop.VLId })
		if fromUpstream {
			direction = "S>R"
			s.node("R").Streams(func(_ engine.StreamID, st status.Stream) { m.RVLId = st.PreviousHop.VLId })
			s.node("S").Streams(func(_ engine.StreamID, st status.Stream) { m.SVLId = st.NextHops[0].VLId })
		}
		params := append(s.connectParams("X"), scmp.TargetList(s.targets([]string{"R", "S", "X<R,S,R>"})), scmp.UserData("x"))
		params[0] = s.streams["S"].name
		for i, p := range params {
			if paramMask&(1<<i) == 0 {
				m.Params = append(m.Params, p)
			}
		}
		s.inject(direction, m)
		s.play(`settle 1s`, `crash S`, `settle 60s`, `empty`)
	})
}
