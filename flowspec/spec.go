// Package flowspec describes what an ST-II stream needs from the network
// (RFC 1190 section 4.2.2.3), and what each hop does to that description.
//
// Version 3 is the RFC's. It stops at 6,553.5 packets per second and cannot
// state a burst, so a Request that needs either becomes version 128, which
// appends three fields to version 3.
package flowspec

import (
	"encoding/binary"
	"errors"
	"math"
	"time"
)

const (
	version3   = 3
	version128 = 128

	// fixedBytes is version 3 without the PCode and PBytes of its parameter.
	fixedBytes = 34
	// wideBytes is what version 128 appends.
	wideBytes = 12

	defaultRecovery = 2 * time.Second
)

// Bits of Spec.Tradeoffs.
const (
	mustUnderstand = 0x8000
	someIgnored    = 0x4000
	reverseCharge  = 0x2000
)

// ErrVersion reports a FlowSpec that cannot be read or must not be guessed at.
var ErrVersion = errors.New("unsupported FlowSpec version")

var errLength = errors.New("wrong length for a FlowSpec")

// Spec is a FlowSpec, field for field as in Figure 24. Specs are comparable.
// Read rates through the methods, which know both versions.
type Spec struct {
	Version           uint8
	DutyFactor        uint8 // 256ths; 0 is 1.0
	ErrorRate         uint8 // n is a bit error rate of 10^-n
	Precedence        uint8
	Reliability       uint8 // 256ths; 0 is 1.0
	Tradeoffs         uint16
	RecoveryTimeout   uint16 // ms; 0 is the default
	LimitOnCost       uint16
	LimitOnDelay      uint16 // ms; 0 is no limit
	LimitOnPDUBytes   uint16
	LimitOnPDURate    uint16 // 0.1 packet/s
	MinBytesXRate     uint32 // bytes times 0.1 packet/s
	AccdMeanDelay     uint32 // ms
	AccdDelayVariance uint32 // ms squared
	DesPDUBytes       uint16
	DesPDURate        uint16 // 0.1 packet/s
	// Extension holds the bytes that a later version appends to version 3.
	Extension string
}

// AppendBinary appends the parameter's contents, from the Version field on.
func (s Spec) AppendBinary(b []byte) ([]byte, error) {
	if err := checkShape(s.Version, fixedBytes+len(s.Extension)); err != nil {
		return b, err
	}
	be := binary.BigEndian
	b = append(b, s.Version, 0, s.DutyFactor, s.ErrorRate, s.Precedence, s.Reliability)
	for _, v := range [...]uint16{s.Tradeoffs, s.RecoveryTimeout, s.LimitOnCost, s.LimitOnDelay, s.LimitOnPDUBytes, s.LimitOnPDURate} {
		b = be.AppendUint16(b, v)
	}
	for _, v := range [...]uint32{s.MinBytesXRate, s.AccdMeanDelay, s.AccdDelayVariance} {
		b = be.AppendUint32(b, v)
	}
	b = be.AppendUint16(be.AppendUint16(b, s.DesPDUBytes), s.DesPDURate)
	return append(b, s.Extension...), nil
}

// UnmarshalBinary reads what AppendBinary writes. It returns ErrVersion for a
// version below 3, or a later one too short to extend version 3.
func (s *Spec) UnmarshalBinary(b []byte) error {
	if len(b) == 0 {
		return errLength
	}
	if err := checkShape(b[0], len(b)); err != nil {
		return err
	}
	be := binary.BigEndian
	*s = Spec{
		Version: b[0], DutyFactor: b[2], ErrorRate: b[3], Precedence: b[4], Reliability: b[5],
		Tradeoffs: be.Uint16(b[6:]), RecoveryTimeout: be.Uint16(b[8:]),
		LimitOnCost: be.Uint16(b[10:]), LimitOnDelay: be.Uint16(b[12:]),
		LimitOnPDUBytes: be.Uint16(b[14:]), LimitOnPDURate: be.Uint16(b[16:]),
		MinBytesXRate: be.Uint32(b[18:]), AccdMeanDelay: be.Uint32(b[22:]), AccdDelayVariance: be.Uint32(b[26:]),
		DesPDUBytes: be.Uint16(b[30:]), DesPDURate: be.Uint16(b[32:]),
		Extension: string(b[fixedBytes:]),
	}
	return nil
}

func checkShape(version uint8, length int) error {
	switch {
	case version < version3, version > version3 && length < fixedBytes:
		return ErrVersion
	case version == version3 && length != fixedBytes, (length-fixedBytes)%4 != 0:
		return errLength
	}
	return nil
}

// Size is the desired payload per packet, in bytes.
func (s Spec) Size() int { return int(s.DesPDUBytes) }

// Rate is the desired payload rate.
func (s Spec) Rate() Rate { return s.RateWith(0) }

// RateWith is the desired rate when each packet also carries overhead bytes.
func (s Spec) RateWith(overhead int) Rate {
	return Rate(ceilDiv(s.tenths()*uint64(s.Size()+overhead)*8, 10))
}

// Burst is the stated burst in bytes, or 0 if the origin left it to the agents.
func (s Spec) Burst() int { return int(s.wide(burstField)) }

// Recovery is how long the origin will wait for a failure to be repaired.
func (s Spec) Recovery() time.Duration {
	if s.RecoveryTimeout == 0 {
		return defaultRecovery
	}
	return time.Duration(s.RecoveryTimeout) * time.Millisecond
}

// BestEffort reports whether the path so far crosses a network that reserves
// nothing, which agents mark with the lowest Reliability (section 3.7.5).
func (s Spec) BestEffort() bool { return s.Reliability == 1 }

// ReverseCharge reports whether the target is asked to pay for the stream or,
// in an ACCEPT, has agreed to (section 3.6.5).
func (s Spec) ReverseCharge() bool { return s.Tradeoffs&reverseCharge != 0 }

// WithoutReverseCharge is what a target that will not pay accepts.
func (s Spec) WithoutReverseCharge() Spec {
	s.Tradeoffs &^= reverseCharge
	return s
}

// Understand checks that an agent of ours may act on s. Constraints that we do
// not know are marked as ignored, unless the origin forbids that: then the
// error is ErrVersion.
func (s Spec) Understand() (Spec, error) {
	if s.Version == version3 || s.isWide() && len(s.Extension) == wideBytes {
		return s, nil
	}
	if s.Tradeoffs&mustUnderstand != 0 {
		return s, ErrVersion
	}
	s.Tradeoffs |= someIgnored
	return s, nil
}

// Offsets of version 128's fields in Extension.
const (
	desiredField = 0 // packets/s
	lowestField  = 4 // packets/s
	burstField   = 8 // bytes
)

func (s Spec) isWide() bool { return s.Version == version128 && len(s.Extension) >= wideBytes }

func (s Spec) wide(field int) uint64 {
	if !s.isWide() {
		return 0
	}
	return uint64(binary.BigEndian.Uint32([]byte(s.Extension[field : field+4])))
}

func (s *Spec) setWide(field int, value uint64) {
	b := []byte(s.Extension)
	binary.BigEndian.PutUint32(b[field:], uint32(value))
	s.Extension = string(b)
}

// tenths is the desired rate in 0.1 packet/s. The version 3 field counts until
// it saturates, because an agent that knows only version 3 may have lowered it.
func (s Spec) tenths() uint64 {
	switch {
	case !s.isWide():
		return uint64(s.DesPDURate)
	case s.DesPDURate == math.MaxUint16:
		return 10 * s.wide(desiredField)
	}
	return min(uint64(s.DesPDURate), 10*s.wide(desiredField))
}

func (s Spec) lowestTenths() uint64 {
	if s.isWide() && s.LimitOnPDURate == math.MaxUint16 {
		return 10 * s.wide(lowestField)
	}
	return uint64(s.LimitOnPDURate)
}

// lowestProduct is the bandwidth floor in bytes times 0.1 packet/s. Once that
// field saturates, the lowest packet rate at the present size stands for it.
func (s Spec) lowestProduct() uint64 {
	if s.isWide() && s.MinBytesXRate == math.MaxUint32 {
		return max(math.MaxUint32, s.lowestTenths()*uint64(s.DesPDUBytes))
	}
	return uint64(s.MinBytesXRate)
}

// lowerTenths sets the desired rate to no more than tenths.
func (s *Spec) lowerTenths(tenths uint64) {
	if tenths >= s.tenths() {
		return
	}
	s.DesPDURate = uint16(min(tenths, math.MaxUint16))
	switch {
	case !s.isWide():
	case s.DesPDURate == math.MaxUint16:
		s.setWide(desiredField, tenths/10)
	default:
		s.setWide(desiredField, ceilDiv(tenths, 10))
	}
}

func ceilDiv(a, b uint64) uint64 { return (a + b - 1) / b }
