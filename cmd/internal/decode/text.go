package decode

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// WriteText writes the packet as one line, in which nothing from the file is unescaped.
func (p *Packet) WriteText(w io.Writer) error {
	_, err := fmt.Fprintf(w, "%4d %10.6f %s %s  %s\n", p.Frame, p.elapsed.Seconds(), p.place(), p.ends(), p.describe())
	return err
}

func (p *Packet) place() string {
	text := p.Carrier
	if p.Interface != "" {
		quoted := strconv.Quote(p.Interface)
		text = quoted[1:len(quoted)-1] + " " + text
	}
	for _, id := range p.VLANs {
		text += fmt.Sprint(" vlan ", id)
	}
	return text
}

func (p *Packet) ends() string { return cmp.Or(p.From, "?") + " > " + cmp.Or(p.To, "?") }

func (p *Packet) describe() string {
	text := p.content()
	if p.Fragments > 0 && p.Kind != kindFragments {
		text += fmt.Sprintf(" [from %d fragments]", p.Fragments)
	}
	if p.Cut && !p.IsData() {
		text += " [cut by the snap length]"
	}
	return text
}

func (p *Packet) content() string {
	switch m := p.message(); {
	case p.Kind == kindFragments:
		return fmt.Sprintf("incomplete IP datagram: only %s with %d bytes", phrase.Count(uint64(p.Fragments), "fragment"), p.Bytes)
	case p.Kind == kindMalformed && m != nil:
		return fmt.Sprintf("malformed, %s (%s): %s", p.Error, p.fault, describeMessage(m))
	case p.Kind == kindMalformed:
		return fmt.Sprintf("malformed, %s (%s), %d bytes", p.Error, p.fault, p.Bytes)
	case p.Kind == kindCut:
		return fmt.Sprintf("ST, %d bytes", p.Bytes)
	case p.Kind == kindData:
		return p.describeData()
	case m != nil:
		return describeMessage(m)
	}
	return p.describeTunnel()
}

func (p *Packet) describeData() string {
	text := fmt.Sprintf("data HID %d, %d bytes", p.ST.HID, p.Bytes-p.ST.headerLen)
	if p.ST.Priority != 0 {
		text += fmt.Sprint(", priority ", p.ST.Priority)
	}
	if p.ST.Timestamp != nil {
		text += ", timestamp " + ntp(be.Uint64(p.ST.Timestamp))
	}
	return text
}

// ntp gives seconds, since the RFC leaves the clock's origin to the sender.
func ntp(t uint64) string { return fmt.Sprintf("%d.%06d", t>>32, (t&0xffffffff)*1e6>>32) }

func (p *Packet) describeTunnel() string {
	text := strings.ReplaceAll(p.Kind, "-", " ")
	if p.Encrypted {
		text += " (encrypted)"
	}
	text += fmt.Sprintf(", %d bytes", p.Bytes)
	t := cmp.Or(p.Tunnel, &tunnel{})
	if t.From.IsValid() {
		text += fmt.Sprintf(", from %v to %v", t.From, t.To)
	}
	if t.Index != nil {
		text += fmt.Sprintf(", index %08x", *t.Index)
	}
	if t.Counter != nil {
		text += fmt.Sprint(", counter ", *t.Counter)
	}
	for i, value := range []hexBytes{t.KeyID, t.Challenge, t.Echo} {
		if value != nil {
			text += fmt.Sprintf(", %s %x", [...]string{"key ID", "challenge", "echo"}[i], []byte(value))
		}
	}
	return text
}

func describeMessage(m *scmp.Message) string {
	return strings.Join(append([]string{headline(m), fmt.Sprint("sender ", m.Sender)}, details(m)...), ", ")
}

// headline is what tells a message from the others of an exchange.
func headline(m *scmp.Message) string {
	text := fmt.Sprintf("%v ref %d", m.Op, m.Reference)
	if m.LnkReference != 0 {
		text += fmt.Sprint(" for ", m.LnkReference)
	}
	if m.HID != 0 {
		text += fmt.Sprint(", HID ", m.HID)
	}
	if m.Reason != scmp.NoError {
		text += ", " + m.Reason.String()
	}
	return text
}

func details(m *scmp.Message) []string {
	var parts []string
	if m.Reason != scmp.NoError && m.Detector.IsValid() {
		parts = append(parts, fmt.Sprintf("at %v %s", m.Detector, m.Reason.Meaning()))
	}
	parts = append(parts, options(m)...)
	for _, p := range m.Params {
		parts = append(parts, describeParam(p))
	}
	return slices.DeleteFunc(parts, func(part string) bool { return part == "" })
}

func options(m *scmp.Message) (set []string) {
	note := func(bit uint8, meaning string) {
		if m.Options&bit != 0 {
			set = append(set, meaning)
		}
	}
	switch m.Op {
	case scmp.Change, scmp.ChangeRequest, scmp.Disconnect:
		note(scmp.OptGlobal, "all targets")
	case scmp.Connect:
		note(scmp.OptPTP, "point to point")
		note(scmp.OptNoRecovery, "no recovery")
	case scmp.Hello:
		note(scmp.OptRestarted, "restarted")
	case scmp.HIDChange, scmp.HIDChangeRequest:
		note(scmp.OptAdd, "add")
		note(scmp.OptDelete, "delete")
	case scmp.Status, scmp.StatusResponse:
		note(scmp.OptQuery, "query")
	}
	return set
}

// describeParam is empty for a parameter that would say nothing.
func describeParam(param scmp.Param) string {
	switch p := param.(type) {
	case scmp.Name:
		if p.Addr.IsUnspecified() {
			return ""
		}
		return "stream " + p.String()
	case scmp.RName:
		return "reverse stream " + scmp.Name(p).String()
	case scmp.Origin:
		return "origin " + endpoint(p.Addr, p.SAP)
	case scmp.FlowSpec:
		return describeSpec(p.Spec)
	case scmp.RFlowSpec:
		return "reverse " + describeSpec(p.Spec)
	case scmp.TargetList:
		if len(p) == 1 {
			return "target " + describeTarget(p[0])
		}
		return "targets " + strings.Join(each(p, describeTarget), " ")
	case scmp.Group:
		return "group " + p.Name.String()
	case scmp.RGroup:
		return "reverse group " + p.Name.String()
	case scmp.HID:
		return fmt.Sprint("HID ", p)
	case scmp.RHID:
		return fmt.Sprint("reverse HID ", p)
	case scmp.FreeHIDs:
		return fmt.Sprint("free HIDs near ", p.Base)
	case scmp.MulticastAddress:
		return "multicast " + p.IP.String()
	case scmp.NextHop:
		return "next hop " + p.Addr.String()
	case scmp.OriginTimestamp:
		return "sent at " + ntp(uint64(p))
	case scmp.RecordRoute:
		return strings.TrimPrefix(phrase.Route(p.Slots[:p.Used]), ", ")
	case scmp.SrcRoute:
		return describeRoute(p)
	case scmp.ErroredPDU:
		return fmt.Sprintf("quoting %d bytes with a fault at %d", len(p.PDU), p.Offset)
	case scmp.UserData:
		return strings.TrimPrefix(phrase.Saying(p), ", ")
	}
	return ""
}

func describeSpec(s flowspec.Spec) string {
	text := fmt.Sprintf("%v in %d-byte packets", s.Rate(), s.Size())
	if s.Precedence != 0 {
		text += fmt.Sprint(" at precedence ", s.Precedence)
	}
	return text
}

// describeTarget spells a target as st-origin's --to does.
func describeTarget(t scmp.Target) string {
	return strings.Join(append([]string{endpoint(t.Addr, t.SAP)}, each(t.Routes, describeRoute)...), ",")
}

func describeRoute(r scmp.SrcRoute) string {
	key := [...]string{"ip-loose=", "ip-strict=", "loose=", "strict="}[routeKind(r)]
	return strings.Join(each(r.Hops, func(hop netip.Addr) string { return key + hop.String() }), ",")
}

func endpoint(addr netip.Addr, sap string) string {
	switch len(sap) {
	case 0:
		return addr.String()
	case 2:
		return fmt.Sprintf("%v:%d", addr, be.Uint16([]byte(sap)))
	}
	return fmt.Sprintf("%v:%#x", addr, sap)
}
