package scmp

import (
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
)

// Param is one of this package's parameter types (section 4.2.2), held by
// value. Other packages cannot add to them.
type Param interface {
	code() pcode
	// put writes the parameter from its third byte on, without padding.
	put(w *writer)
}

type pcode uint8

const (
	pErroredPDU pcode = iota + 1
	pFlowSpec
	pFreeHIDs
	pGroup
	pHID
	pMulticastAddress
	pName
	pNextHop
	pOrigin
	pOriginTimestamp
	pRecordRoute
	pRFlowSpec
	pRGroup
	pRHID
	pRName
	pIPLoose
	pIPStrict
	pSTLoose
	pSTStrict
	pTargetList
	pUserData
)

// maxParamLen is the largest multiple of four that PBytes can hold.
const maxParamLen = 252

// MaxUserData is the most that a UserData or an ErroredPDU can carry.
const MaxUserData = maxParamLen - 4

// ErroredPDU quotes a faulty packet from its ST header on (Figure 23).
type ErroredPDU struct {
	Offset uint8
	PDU    []byte
}

// FlowSpec states the stream's needs (Figure 24).
type FlowSpec struct{ flowspec.Spec }

// RFlowSpec is the FlowSpec of a full-duplex stream's reverse direction.
type RFlowSpec struct{ flowspec.Spec }

// FreeHIDs suggests HIDs (Figure 25). A set bit is a free HID, and the first
// byte's highest bit stands for Base with its five low bits cleared.
type FreeHIDs struct {
	Base uint16
	Mask []byte
}

// Group relates the stream to others (Figure 26).
type Group struct {
	Name      Name
	Relations []Relation
}

// Relation says how the streams in one subgroup of a Group belong together.
type Relation struct{ SubGroup, Kind uint16 }

// RGroup is the Group of a full-duplex stream's reverse direction.
type RGroup Group

// HID names a hop identifier (Figure 27).
type HID uint16

// RHID is the HID of a full-duplex stream's reverse direction.
type RHID uint16

// MulticastAddress is the group by which data will reach the next hops
// (Figure 28).
type MulticastAddress struct {
	IP    netip.Addr
	Local []byte
}

// Name identifies a stream everywhere (Figure 29). Names are comparable.
type Name struct {
	ID        uint16
	Addr      netip.Addr
	Timestamp uint32
}

// String gives the name as address/id/timestamp.
func (n Name) String() string { return fmt.Sprintf("%v/%d/%d", n.Addr, n.ID, n.Timestamp) }

// RName is the Name of a full-duplex stream's reverse direction.
type RName Name

// NextHop is the NextHopIPAddress parameter (Figure 30).
type NextHop struct{ Addr netip.Addr }

// Origin identifies the sending program (Figure 31). SAP holds raw bytes.
type Origin struct {
	NextPcol uint8
	Addr     netip.Addr
	SAP      string
}

// OriginTimestamp is when a message was sent, in NTP format (Figure 32).
type OriginTimestamp uint64

// RecordRoute collects the agents that a CONNECT passes (Figure 34). The first
// Used of its Slots are filled in.
type RecordRoute struct {
	Used  int
	Slots []netip.Addr
}

// SrcRoute is one of the four source-route parameters (Figure 35).
type SrcRoute struct {
	// IP marks a list of IP routers inside one ST hop, not of ST agents.
	IP     bool
	Strict bool
	Hops   []netip.Addr
}

// TargetList is one list of targets (Figure 37). See Lists for long ones.
type TargetList []Target

// Target is a receiving program (Figure 36). SAP holds raw bytes.
type Target struct {
	Addr   netip.Addr
	SAP    string
	Routes []SrcRoute
}

// UserData passes unread between programs (Figure 38).
type UserData []byte

func (ErroredPDU) code() pcode       { return pErroredPDU }
func (FlowSpec) code() pcode         { return pFlowSpec }
func (RFlowSpec) code() pcode        { return pRFlowSpec }
func (FreeHIDs) code() pcode         { return pFreeHIDs }
func (Group) code() pcode            { return pGroup }
func (RGroup) code() pcode           { return pRGroup }
func (HID) code() pcode              { return pHID }
func (RHID) code() pcode             { return pRHID }
func (MulticastAddress) code() pcode { return pMulticastAddress }
func (Name) code() pcode             { return pName }
func (RName) code() pcode            { return pRName }
func (NextHop) code() pcode          { return pNextHop }
func (Origin) code() pcode           { return pOrigin }
func (OriginTimestamp) code() pcode  { return pOriginTimestamp }
func (RecordRoute) code() pcode      { return pRecordRoute }
func (TargetList) code() pcode       { return pTargetList }
func (UserData) code() pcode         { return pUserData }

func (r SrcRoute) code() pcode {
	code := pSTLoose
	if r.IP {
		code = pIPLoose
	}
	if r.Strict {
		code++
	}
	return code
}

func (c pcode) isRoute() bool { return c >= pIPLoose && c <= pSTStrict }

func (c pcode) repeatable() bool {
	return c == pTargetList || c == pHID || c == pGroup || c == pRGroup || c.isRoute()
}

// Lists packs the leading targets into TargetList parameters that together
// take at most room bytes, and returns the targets that did not fit.
func Lists(targets []Target, room int) (lists []Param, rest []Target) {
	for {
		size, count := 4, 0
		for count < len(targets) && size+targets[count].wireLen() <= min(room, maxParamLen) {
			size += targets[count].wireLen()
			count++
		}
		if count == 0 {
			return lists, targets
		}
		lists = append(lists, TargetList(targets[:count:count]))
		targets, room = targets[count:], room-size
	}
}

func (t Target) wireLen() int {
	n := pad4(6 + len(t.SAP))
	for _, r := range t.Routes {
		n += 4 + 4*len(r.Hops)
	}
	return n
}

func pad4(n int) int { return (n + 3) &^ 3 }
