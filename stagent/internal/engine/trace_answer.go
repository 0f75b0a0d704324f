package engine

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"net/url"
	"slices"
	"strconv"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

// Agents take SCMP from neighbors only, so a STATUS meant for one further along a
// stream is passed on, hop by hop. The formats are in docs/extensions.md.

const (
	questionMagic, accountMagic = "st2q", "st2s"
	// upward stands in a path for the previous hop. No link has this VLId.
	upward = 0
	// maxRelayed bounds the questions from one link that await an answer.
	maxRelayed = 2 * traceWindow
)

// traceQuestion asks the agent at the end of path about itself, as item 0, or
// about one of its next hops. Each step of path is the VLId of the link to take.
type traceQuestion struct {
	item uint16
	path []uint16
}

func (q traceQuestion) message() *scmp.Message {
	b := binary.BigEndian.AppendUint16([]byte(questionMagic), q.item)
	for _, vlid := range q.path {
		b = binary.BigEndian.AppendUint16(b, vlid)
	}
	return &scmp.Message{Op: scmp.Status, Options: scmp.OptQuery, Params: []scmp.Param{scmp.UserData(b)}}
}

func traceQuestionIn(m *scmp.Message) (q traceQuestion, ok bool) {
	data, _ := scmp.Find[scmp.UserData](m)
	b, ok := bytes.CutPrefix(data, []byte(questionMagic))
	if !ok || len(b) < 2 || len(b)%2 != 0 || m.Options&scmp.OptQuery == 0 {
		return q, false
	}
	for step := range slices.Chunk(b[2:], 2) {
		q.path = append(q.path, binary.BigEndian.Uint16(step))
	}
	q.item = binary.BigEndian.Uint16(b)
	return q, true
}

// relayed is a question that came with ref, and has gone on as onward.
type relayed struct {
	ref    uint16
	onward *request
}

// onTraceQuestion answers or passes on a question that came over v. It never
// turns round, so it cannot loop, and a next hop learns of no branch but its own.
func (e *Engine) onTraceQuestion(in *inbound, v *vlink, q traceQuestion) {
	answer := func(reply *scmp.Message) { e.answer(in, v, reply) }
	if len(q.path) == 0 {
		answer(e.account(v.stream, v, q.item))
		return
	}
	next := e.linkOnPath(v.stream, q.path[0])
	v.relayed = slices.DeleteFunc(v.relayed, func(r relayed) bool { return r.onward.done })
	switch {
	case next == nil || (next.hop == nil) == (v.hop == nil):
		answer(&scmp.Message{Op: scmp.StatusResponse, Options: scmp.OptQuery, Params: []scmp.Param{v.stream.name}})
	case len(v.relayed) >= maxRelayed, slices.ContainsFunc(v.relayed, func(r relayed) bool { return r.ref == in.Reference }):
		// Retransmissions would otherwise multiply at every hop.
	default:
		onward := e.request(next, traceQuestion{q.item, q.path[1:]}.message(), func(reply *scmp.Message) {
			switch {
			case reply == nil:
			case reply.Op == scmp.StatusResponse:
				answer(&scmp.Message{Op: reply.Op, Options: reply.Options, HID: reply.HID, Params: fitted(reply, v.maxPacket())})
			default:
				// A strict agent may object to the UserData.
				answer(&scmp.Message{Op: scmp.ErrorInRequest, Reason: reply.Reason, Params: []scmp.Param{v.stream.name}})
			}
		})
		v.relayed = append(v.relayed, relayed{in.Reference, onward})
	}
}

// fitted gives m's parameters, with as many of its targets as leave it within maxPacket.
func fitted(m *scmp.Message, maxPacket int) []scmp.Param {
	rest := scmp.Message{Op: m.Op, Sender: m.Sender, Params: slices.DeleteFunc(slices.Clone(m.Params), func(p scmp.Param) bool {
		_, isList := p.(scmp.TargetList)
		return isList
	})}
	lists, _ := scmp.Lists(m.Targets(), roomAfter(&rest, maxPacket))
	return append(rest.Params, lists...)
}

func (e *Engine) linkOnPath(s *stream, vlid uint16) *vlink {
	v := e.vlinks[vlid]
	if vlid == upward {
		v = s.up
	}
	if v == nil || v.stream != s || v.closed || v.remote == 0 {
		return nil
	}
	return v
}

// account describes one item of s to the neighbor on asker, which is nil for this host.
func (e *Engine) account(s *stream, asker *vlink, item uint16) *scmp.Message {
	whole := s.status()
	if e.Count != nil {
		e.Count(s.id, &whole)
	}
	fromBelow := asker != nil && asker.hop != nil
	var hops []*hop
	var shown []status.Hop
	for i, h := range s.hops.values() {
		if !h.closed && (!fromBelow || h == asker.hop) {
			hops, shown = append(hops, h), append(shown, whole.NextHops[i])
		} else if fromBelow && (!h.multicast() || h.fanout != asker.hop.fanout) {
			subtract(whole.Drops, whole.NextHops[i].Drops)
		}
	}
	reply := &scmp.Message{Op: scmp.StatusResponse, Options: scmp.OptQuery, Params: []scmp.Param{s.name}}
	facts, drops, targets := url.Values{}, whole.Drops, s.targets.values()
	if fromBelow {
		targets = asker.hop.targets.values()
		delete(drops, "slow_program")
	}
	switch {
	case item == 0:
		reply.Params = append(reply.Params, widestSpec(targets)...)
		targets = slices.DeleteFunc(targets, func(t *target) bool { return t.hop != nil })
		facts.Set("hops", strconv.Itoa(len(hops)))
		facts.Set("packets", strconv.FormatUint(whole.Packets, 10))
		if previous := whole.PreviousHop; previous != nil {
			reply.HID = previous.HID
			facts.Set("from", previous.Address.String())
		}
	case int(item) <= len(hops):
		h, next := hops[item-1], shown[item-1]
		facts, drops, targets, reply.HID = hopFacts(next, h.remote != 0), next.Drops, h.targets.values(), next.HID
	default:
		return reply
	}
	if reply.HID != 0 {
		reply.Options |= scmp.OptHID
	}
	reply.Params = append(reply.Params, accountText(facts, targets, drops), scmp.TargetList(namesOf(targets)))
	room := 0xffff
	if asker != nil {
		room = asker.maxPacket()
	}
	reply.Params = fitted(reply, room)
	return reply
}

func subtract(drops, others map[string]uint64) {
	for cause, count := range others {
		if drops[cause] > count {
			drops[cause] -= count
		} else {
			delete(drops, cause)
		}
	}
}

func widestSpec(targets []*target) []scmp.Param {
	if len(targets) == 0 {
		return nil
	}
	widest := slices.MaxFunc(targets, func(a, b *target) int { return cmp.Compare(a.spec.Rate(), b.spec.Rate()) })
	return []scmp.Param{scmp.FlowSpec{Spec: widest.spec}}
}

func hopFacts(h status.Hop, answered bool) url.Values {
	facts := url.Values{
		"to": {h.Address.String()}, "link": {h.Link[:min(len(h.Link), 24)]}, "carrier": {h.Carrier},
		"packets": {strconv.FormatUint(h.Packets, 10)},
	}
	if answered {
		facts.Set("vlid", strconv.Itoa(int(h.VLId)))
	}
	if !h.Unreserved {
		facts.Set("reserved", strconv.FormatUint(uint64(h.Reserved), 10))
	}
	return facts
}

// accountText adds as many counts of drops as fit, the largest first. It moves the
// targets that have not accepted to the front, which is how the list tells them apart.
func accountText(facts url.Values, targets []*target, drops map[string]uint64) scmp.UserData {
	waiting := 0
	for i, t := range targets {
		if t.status().State != "accepted" {
			targets[i], targets[waiting] = targets[waiting], t
			waiting++
		}
	}
	facts.Set("targets", strconv.Itoa(len(targets)))
	facts.Set("waiting", strconv.Itoa(waiting))
	text := accountMagic + facts.Encode()
	byCount := func(a, b string) int { return cmp.Or(cmp.Compare(drops[b], drops[a]), cmp.Compare(a, b)) }
	for _, cause := range slices.SortedFunc(maps.Keys(drops), byCount) {
		if more := "&-" + cause + "=" + strconv.FormatUint(drops[cause], 10); len(text+more) <= scmp.MaxUserData {
			text += more
		}
	}
	return scmp.UserData(text)
}
