package gateway

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// What gateways say to each other in SCMP. The layouts are in docs/extensions.md.

// protocolIP is the NextPcol of IPv4 packets.
const protocolIP = 4

const (
	// sapPushed takes a stream that the exporter was told to send here, and
	// sapAsked one that lasts while a program here has joined.
	sapPushed = "\x00\x01"
	sapAsked  = "\x00\x02"
	// sapJoin is where an exporter is asked.
	sapJoin = "\x00\x03"
)

const (
	groupTag  = "st2g"
	answerTag = "st2a"
	nameLen   = 10
)

// groupParams name the group that a CONNECT brings or asks for.
func groupParams(group netip.Addr) []scmp.Param {
	return []scmp.Param{scmp.UserData(append([]byte(groupTag), group.AsSlice()...))}
}

func userData(event engine.Event) string {
	for _, p := range event.Params {
		if data, ok := p.(scmp.UserData); ok {
			return string(data)
		}
	}
	return ""
}

func groupIn(event engine.Event) (group netip.Addr, ok bool) {
	rest, tagged := strings.CutPrefix(userData(event), groupTag)
	if !tagged || len(rest) < 4 {
		return group, false
	}
	group = netip.AddrFrom4([4]byte([]byte(rest[:4])))
	return group, group.IsMulticast()
}

// answer is an exporter's word that it has asked for the joiner as a target.
type answer struct {
	stream scmp.Name
	// setback says why the last attempt failed, if it did.
	setback string
}

func (a answer) encode() []byte {
	b := binary.BigEndian.AppendUint16([]byte(answerTag), a.stream.ID)
	b = binary.BigEndian.AppendUint32(append(b, a.stream.Addr.AsSlice()...), a.stream.Timestamp)
	return append(b, a.setback...)
}

func answerIn(event engine.Event) (answer, bool) {
	rest, tagged := strings.CutPrefix(userData(event), answerTag)
	if !tagged || len(rest) < nameLen {
		return answer{}, false
	}
	b := []byte(rest)
	name := scmp.Name{ID: binary.BigEndian.Uint16(b), Addr: netip.AddrFrom4([4]byte(b[2:])), Timestamp: binary.BigEndian.Uint32(b[6:])}
	return answer{name, printable(rest[nameLen:])}, true
}

// printable keeps another host's text from steering a terminal.
func printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

// cause explains a refusal or a notice, with the cure if there is one.
func cause(event engine.Event) string {
	var text string
	switch said := userData(event); {
	case said != "":
		text = printable(said)
	case event.Reason == scmp.NoRouteToDest:
		text = fmt.Sprintf("it has no way to %v: give it a route through a --link, or a --peer with a route= that covers it", event.Target.Addr)
	case event.Reason == scmp.RetransTimeout && event.NextHop.IsValid():
		text = fmt.Sprintf("its next hop %v is silent: see stctl links there", event.NextHop)
	case event.Reason == scmp.CantGetResrc && event.Spec.Version != 0 && event.Spec.Size() < int(event.Spec.LimitOnPDUBytes):
		text = fmt.Sprintf("its hop to %v carries packets of only %d bytes", event.NextHop, event.Spec.Size())
	case event.Reason == scmp.CantGetResrc && event.Spec.Version != 0:
		text = fmt.Sprintf("its hop to %v has room for only %v, headers included: lower the export's rate", event.NextHop, event.Spec.Rate())
	case event.NextHop.IsValid():
		text = fmt.Sprintf("%s, at its next hop %v", event.Reason.Meaning(), event.NextHop)
	default:
		text = event.Reason.Meaning()
	}
	return fmt.Sprintf("%v from agent %v: %s", event.Reason, event.Detector, text)
}
