package scmp

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/st2-net/st2/flowspec"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) error {
	b, err := hex.DecodeString(string(text))
	*h = clone(b)
	return err
}

// The vector types match JSON keys once their underscores are removed.
type vector struct {
	Name              string
	Hex, CanonicalHex hexBytes
	Reason            string
	ReasonCode        Reason
	Decoded           struct {
		Priority     uint8
		HID          uint16
		NTPTimestamp hexBytes
		Payload      hexBytes
		Control      *vectorMessage
	}
}

type vectorMessage struct {
	Opcode                                     Op
	Message                                    string
	Options                                    uint8
	RVLId, SVLId, Reference, LnkReference, HID uint16
	SenderIP, DetectorIP                       netip.Addr
	ReasonCode                                 Reason
	HelloTimer                                 uint32
	Params                                     []vectorParam
}

type vectorParam struct {
	flowspec.Spec
	PCode                                                       int
	Param                                                       string
	UniqueID, BaseHID, HID                                      uint16
	IP                                                          netip.Addr
	Timestamp                                                   uint32
	NextPcol, ErrorOffset                                       uint8
	FreeOffset                                                  int
	Extension, SAP, Mask, PDU, Data, LocalAddress, NTPTimestamp hexBytes
	Addresses                                                   []netip.Addr
	Relations                                                   []struct{ SubgroupID, Relation uint16 }
	Targets, Routes                                             []vectorParam
}

func (v vectorParam) value() Param {
	v.Spec.Extension = string(v.Extension)
	name := Name{v.UniqueID, v.IP, v.Timestamp}
	group := Group{Name: name}
	for _, r := range v.Relations {
		group.Relations = append(group.Relations, Relation{r.SubgroupID, r.Relation})
	}
	var list TargetList
	for _, t := range v.Targets {
		target := Target{Addr: t.IP, SAP: string(t.SAP)}
		for _, r := range t.Routes {
			target.Routes = append(target.Routes, r.value().(SrcRoute))
		}
		list = append(list, target)
	}
	route := SrcRoute{IP: strings.Contains(v.Param, "IP"), Strict: strings.HasSuffix(v.Param, "Strict"), Hops: v.Addresses}
	return map[int]Param{
		1: ErroredPDU{v.ErrorOffset, v.PDU}, 2: FlowSpec{v.Spec}, 3: FreeHIDs{v.BaseHID, v.Mask}, 4: group, 5: HID(v.HID),
		6: MulticastAddress{v.IP, v.LocalAddress}, 7: name, 8: NextHop{v.IP}, 9: Origin{v.NextPcol, v.IP, string(v.SAP)},
		10: OriginTimestamp(ntp(v.NTPTimestamp)), 11: RecordRoute{v.FreeOffset/4 - 1, v.Addresses}, 12: RFlowSpec{v.Spec},
		13: RGroup(group), 14: RHID(v.HID), 15: RName(name), 16: route, 17: route, 18: route, 19: route, 20: list, 21: UserData(v.Data),
	}[v.PCode]
}

func ntp(b []byte) uint64 {
	if b == nil {
		return 0
	}
	return be.Uint64(b)
}

func (v *vectorMessage) value() *Message {
	m := &Message{
		Op: v.Opcode, Options: v.Options, RVLId: v.RVLId, SVLId: v.SVLId, Reference: v.Reference, LnkReference: v.LnkReference,
		Sender: v.SenderIP, Reason: v.ReasonCode, HID: v.HID, Detector: v.DetectorIP, HelloTimer: v.HelloTimer,
	}
	for _, p := range v.Params {
		m.Params = append(m.Params, p.value())
	}
	return m
}

func loadVectors(t testing.TB) (good, malformed []vector) {
	t.Helper()
	text, err := os.ReadFile("testdata/vectors.json")
	if err != nil {
		t.Fatal(err)
	}
	var file struct{ Valid, Tolerated, Malformed []vector }
	if err := json.Unmarshal(bytes.ReplaceAll(text, []byte("_"), nil), &file); err != nil {
		t.Fatal(err)
	}
	if len(file.Valid) != 52 || len(file.Tolerated) != 4 || len(file.Malformed) != 27 {
		t.Fatal("vectors are missing")
	}
	return append(file.Valid, file.Tolerated...), file.Malformed
}

func TestVectorsDecodeAndEncode(t *testing.T) {
	good, _ := loadVectors(t)
	for _, v := range good {
		t.Run(v.Name, func(t *testing.T) {
			want, canonical := v.Decoded, v.Hex
			if v.CanonicalHex != nil {
				canonical = v.CanonicalHex
			}
			header := Header{want.Priority, want.HID, want.NTPTimestamp != nil, ntp(want.NTPTimestamp)}
			packet, reason := Check(v.Hex)
			if reason != NoError || packet.Header() != header {
				t.Fatalf("header: %v, %x", reason, packet)
			}
			encoded := append(header.Append(nil, len(want.Payload)), want.Payload...)
			if want.Control == nil {
				if !bytes.Equal(packet.Body(), want.Payload) {
					t.Errorf("payload %x", packet.Body())
				}
			} else {
				got, err := Decode(v.Hex)
				if err != nil || !reflect.DeepEqual(got, want.Control.value()) || got.Op.String() != want.Control.Message {
					t.Fatalf("decoded %+v, %v\nwant    %+v", got, err, want.Control.value())
				}
				encoded = mustEncode(t, want.Control.value())
			}
			if !bytes.Equal(encoded, canonical) {
				t.Errorf("encoded %x\nwant    %x", encoded, []byte(canonical))
			}
		})
	}
}

func TestMalformedVectorsAreRejected(t *testing.T) {
	_, malformed := loadVectors(t)
	answerable := false
	for _, v := range malformed {
		// The vectors are in the order of the checks, and answers begin here.
		answerable = answerable || v.Name == "opcode-unknown"
		var fault *Error
		if _, err := Decode(v.Hex); !errors.As(err, &fault) {
			t.Errorf("%s: got %v", v.Name, err)
		} else if fault.Reason != v.ReasonCode || fault.Reason.String() != v.Reason || (fault.Partial != nil) != answerable {
			t.Errorf("%s: got %+v, want %s, answerable %v", v.Name, fault, v.Reason, answerable)
		}
	}
}

func FuzzCheck(f *testing.F) {
	good, malformed := loadVectors(f)
	for _, v := range append(good, malformed...) {
		f.Add([]byte(v.Hex), uint16(4801))
	}
	f.Fuzz(func(t *testing.T, b []byte, hid uint16) {
		packet, reason := Check(clone(b))
		if reason != NoError || hid < firstDataHID {
			return
		}
		want := packet.Header()
		want.HID = hid
		packet.SetHID(hid)
		if again, reason := Check(packet); reason != NoError || again.Header() != want {
			t.Fatalf("%x with HID %d: %v", b, hid, reason)
		}
	})
}

func FuzzDecode(f *testing.F) {
	good, malformed := loadVectors(f)
	for _, v := range append(good, malformed...) {
		f.Add([]byte(v.Hex[min(HeaderLen, len(v.Hex)):]))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = Decode(body)
		checkDecodeIsStable(t, sealed(body))
	})
}
