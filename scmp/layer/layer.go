// Package layer teaches gopacket to read and write ST-II.
//
// Importing it makes gopacket decode IP protocol 5 as ST, and tell native ST
// from IPv4 under their shared EtherType by the version nibble. It is apart
// from package scmp so that only programs that want gopacket link it.
package layer

import (
	"errors"
	"math"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/scmp"
)

// Type is the layer type of ST. Its number is that of the RFC.
var Type = gopacket.RegisterLayerType(1190, gopacket.LayerTypeMetadata{Name: "ST", Decoder: gopacket.DecodeFunc(decode)})

const protocolST = 5

func init() {
	layers.IPProtocolMetadata[protocolST] = layers.EnumMetadata{DecodeWith: gopacket.DecodeFunc(decode), Name: "ST", LayerType: Type}
	orNative(&layers.EthernetTypeMetadata[layers.EthernetTypeIPv4])
	orNative(&layers.LinkTypeMetadata[layers.LinkTypeRaw])
}

// orNative diverts version 5 from a decoder that would take it for IP.
func orNative(entry *layers.EnumMetadata) {
	ip := entry.DecodeWith
	entry.DecodeWith = gopacket.DecodeFunc(func(data []byte, p gopacket.PacketBuilder) error {
		if len(data) > 0 && data[0]>>4 == protocolST {
			return decode(data, p)
		}
		return ip.Decode(data, p)
	})
}

// ST is one ST packet. A data packet's body is the layer's payload; a control
// packet has Control set and no payload.
type ST struct {
	layers.BaseLayer
	Header  scmp.Header
	Control *scmp.Message
}

// LayerType returns Type.
func (*ST) LayerType() gopacket.LayerType { return Type }

// CanDecode returns Type.
func (*ST) CanDecode() gopacket.LayerClass { return Type }

// NextLayerType is plain payload: only the stream's CONNECT says what it holds.
func (*ST) NextLayerType() gopacket.LayerType { return gopacket.LayerTypePayload }

// DecodeFromBytes fills in the layer, or returns a *scmp.Error.
func (st *ST) DecodeFromBytes(data []byte, feedback gopacket.DecodeFeedback) error {
	packet, reason := scmp.Check(data)
	if reason != scmp.NoError {
		if reason == scmp.TruncatedPDU {
			feedback.SetTruncated()
		}
		return &scmp.Error{Reason: reason}
	}
	*st = ST{Header: packet.Header()}
	if packet.HID() != 0 {
		st.Contents, st.Payload = packet[:st.Header.Len()], packet.Body()
		return nil
	}
	var err error
	st.Contents = packet
	st.Control, err = scmp.Decode(packet)
	return err
}

// SerializeTo writes Control if it is set, and otherwise puts Header before
// the bytes already in b. Lengths and checksums are always computed.
func (st *ST) SerializeTo(b gopacket.SerializeBuffer, _ gopacket.SerializeOptions) error {
	encoded, err := st.encode(len(b.Bytes()))
	if err != nil {
		return err
	}
	room, err := b.PrependBytes(len(encoded))
	copy(room, encoded)
	return err
}

func (st *ST) encode(bodyLen int) ([]byte, error) {
	if st.Control != nil {
		return st.Control.AppendBinary(nil)
	}
	if st.Header.Len()+bodyLen > math.MaxUint16 {
		return nil, errors.New("the payload does not fit in an ST packet")
	}
	return st.Header.Append(nil, bodyLen), nil
}

func decode(data []byte, p gopacket.PacketBuilder) error {
	st := new(ST)
	if err := st.DecodeFromBytes(data, p); err != nil {
		return err
	}
	p.AddLayer(st)
	return p.NextDecoder(st.NextLayerType())
}
