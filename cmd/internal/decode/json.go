package decode

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// WriteJSON writes the packet as one line.
func (p *Packet) WriteJSON(w io.Writer) error {
	encoded, err := json.Marshal(p)
	if err != nil {
		return err
	}
	// Package json lets DEL and the C1 controls through, and terminals act on them.
	var line strings.Builder
	for _, r := range string(encoded) {
		if unicode.IsPrint(r) {
			line.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&line, `\u%04x`, unit)
		}
	}
	_, err = fmt.Fprintln(w, line.String())
	return err
}

type hexBytes []byte

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

type object = map[string]any

type control struct{ *scmp.Message }

// Which messages have each of the fields that follow the checksum (Figures 39 to 55).
var (
	withReason = []scmp.Op{scmp.Ack, scmp.Disconnect, scmp.ErrorInRequest, scmp.ErrorInResponse, scmp.Notify, scmp.Refuse}
	withHID    = []scmp.Op{scmp.Connect, scmp.HIDApprove, scmp.HIDChange, scmp.HIDChangeRequest, scmp.HIDReject, scmp.Status, scmp.StatusResponse}
)

func (c control) MarshalJSON() ([]byte, error) {
	o := object{
		"opcode": c.Op, "message": c.Op.String(), "options": c.Options, "rvlid": c.RVLId, "svlid": c.SVLId,
		"reference": c.Reference, "lnk_reference": c.LnkReference, "sender_ip": c.Sender, "params": each(c.Params, paramObject),
	}
	if slices.Contains(withReason, c.Op) {
		o["reason_code"], o["reason"] = c.Reason, c.Reason.String()
	}
	if slices.Contains(withHID, c.Op) {
		o["hid"] = c.HID
	}
	if c.Detector.IsValid() {
		o["detector_ip"] = c.Detector
	}
	if c.Op == scmp.Hello {
		o["hello_timer"] = c.HelloTimer
	}
	return json.Marshal(o)
}

// each never returns nil, so that an empty list is [] in JSON.
func each[In, Out any](list []In, convert func(In) Out) []Out {
	out := make([]Out, len(list))
	for i, item := range list {
		out[i] = convert(item)
	}
	return out
}

func paramObject(param scmp.Param) object {
	code, name, o := paramFields(param)
	o["pcode"], o["param"] = code, name
	return o
}

func paramFields(param scmp.Param) (code int, name string, fields object) {
	switch p := param.(type) {
	case scmp.ErroredPDU:
		return 1, "ErroredPDU", object{"error_offset": p.Offset, "pdu": hexBytes(p.PDU)}
	case scmp.FlowSpec:
		return 2, "FlowSpec", specFields(p.Spec)
	case scmp.FreeHIDs:
		return 3, "FreeHIDs", object{"base_hid": p.Base, "mask": hexBytes(p.Mask)}
	case scmp.Group:
		return 4, "Group", groupFields(p)
	case scmp.HID:
		return 5, "HID", object{"hid": p}
	case scmp.MulticastAddress:
		return 6, "MulticastAddress", object{"ip": p.IP, "local_address": hexBytes(p.Local)}
	case scmp.Name:
		return 7, "Name", nameFields(p)
	case scmp.NextHop:
		return 8, "NextHopIPAddress", object{"ip": p.Addr}
	case scmp.Origin:
		return 9, "Origin", object{"next_pcol": p.NextPcol, "ip": p.Addr, "sap": hexBytes(p.SAP)}
	case scmp.OriginTimestamp:
		return 10, "OriginTimestamp", object{"ntp_timestamp": fmt.Sprintf("%016x", uint64(p))}
	case scmp.RecordRoute:
		return 11, "RecordRoute", object{"free_offset": 4 + 4*p.Used, "addresses": each(p.Slots, netip.Addr.String)}
	case scmp.RFlowSpec:
		return 12, "RFlowSpec", specFields(p.Spec)
	case scmp.RGroup:
		return 13, "RGroup", groupFields(scmp.Group(p))
	case scmp.RHID:
		return 14, "RHID", object{"hid": p}
	case scmp.RName:
		return 15, "RName", nameFields(scmp.Name(p))
	case scmp.SrcRoute:
		kind := routeKind(p)
		return 16 + kind, "SrcRoute" + [...]string{"IPLoose", "IPStrict", "STLoose", "STStrict"}[kind], object{"addresses": each(p.Hops, netip.Addr.String)}
	case scmp.TargetList:
		return 20, "TargetList", object{"targets": each(p, targetFields)}
	case scmp.UserData:
		return 21, "UserData", object{"data": hexBytes(p)}
	}
	return 0, fmt.Sprintf("%T", param), object{}
}

// routeKind numbers the four source routes in the order of their codes.
func routeKind(r scmp.SrcRoute) (kind int) {
	if !r.IP {
		kind = 2
	}
	if r.Strict {
		kind++
	}
	return kind
}

func nameFields(n scmp.Name) object {
	return object{"unique_id": n.ID, "ip": n.Addr, "timestamp": n.Timestamp}
}

func groupFields(g scmp.Group) object {
	o := nameFields(g.Name)
	o["relations"] = each(g.Relations, func(r scmp.Relation) object { return object{"subgroup_id": r.SubGroup, "relation": r.Kind} })
	return o
}

func targetFields(t scmp.Target) object {
	return object{"ip": t.Addr, "sap": hexBytes(t.SAP), "routes": each(t.Routes, func(r scmp.SrcRoute) object { return paramObject(r) })}
}

func specFields(s flowspec.Spec) object {
	return object{
		"version": s.Version, "duty_factor": s.DutyFactor, "error_rate": s.ErrorRate, "precedence": s.Precedence,
		"reliability": s.Reliability, "tradeoffs": s.Tradeoffs, "recovery_timeout": s.RecoveryTimeout,
		"limit_on_cost": s.LimitOnCost, "limit_on_delay": s.LimitOnDelay, "limit_on_pdu_bytes": s.LimitOnPDUBytes,
		"limit_on_pdu_rate": s.LimitOnPDURate, "min_bytes_x_rate": s.MinBytesXRate, "accd_mean_delay": s.AccdMeanDelay,
		"accd_delay_variance": s.AccdDelayVariance, "des_pdu_bytes": s.DesPDUBytes, "des_pdu_rate": s.DesPDURate,
		"extension": hexBytes(s.Extension),
	}
}
