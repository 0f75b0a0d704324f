package scmp

import (
	"errors"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
)

// decodeParam parses one whole parameter. The caller has checked that its code
// is known and that its length is a positive multiple of four.
func decodeParam(b []byte) (Param, Reason) {
	code := pcode(b[0])
	if code == pFlowSpec || code == pRFlowSpec {
		return decodeFlowSpec(code, b)
	}
	if !lengthAgrees(code, b) {
		return nil, ParmValueBad
	}
	switch code {
	case pErroredPDU:
		return ErroredPDU{Offset: b[3], PDU: clone(b[4:][:b[2]])}, NoError
	case pFreeHIDs:
		return FreeHIDs{Base: be.Uint16(b[2:]), Mask: clone(b[4:])}, NoError
	case pGroup:
		return decodeGroup(b), NoError
	case pRGroup:
		return RGroup(decodeGroup(b)), NoError
	case pHID:
		return HID(be.Uint16(b[2:])), NoError
	case pRHID:
		return RHID(be.Uint16(b[2:])), NoError
	case pMulticastAddress:
		return MulticastAddress{IP: addrAt(b[4:]), Local: clone(b[8:][:b[2]])}, NoError
	case pName:
		return decodeName(b), NoError
	case pRName:
		return RName(decodeName(b)), NoError
	case pNextHop:
		return NextHop{addrAt(b[4:])}, NoError
	case pOrigin:
		return Origin{NextPcol: b[2], Addr: addrAt(b[4:]), SAP: string(b[8:][:b[3]])}, NoError
	case pOriginTimestamp:
		return OriginTimestamp(be.Uint64(b[4:])), NoError
	case pRecordRoute:
		return RecordRoute{Used: int(b[3])/4 - 1, Slots: decodeAddrs(b[4:])}, NoError
	case pTargetList:
		return decodeTargetList(b)
	case pUserData:
		return UserData(clone(b[4:][:be.Uint16(b[2:])])), NoError
	default:
		return decodeRoute(b), NoError
	}
}

// lengthAgrees checks PBytes against the layout and any length inside it.
func lengthAgrees(code pcode, b []byte) bool {
	switch size := len(b); code {
	case pErroredPDU:
		return size == pad4(4+int(b[2]))
	case pGroup, pRGroup:
		return size >= 12
	case pHID, pRHID:
		return size == 4
	case pMulticastAddress:
		return size == pad4(8+int(b[2]))
	case pName, pRName, pOriginTimestamp:
		return size == 12
	case pNextHop:
		return size == 8
	case pOrigin:
		return size == pad4(8+int(b[3]))
	case pRecordRoute:
		return b[3]%4 == 0 && b[3] >= 4 && int(b[3]) <= size
	case pUserData:
		return size == pad4(4+int(be.Uint16(b[2:])))
	default:
		return true
	}
}

func decodeFlowSpec(code pcode, b []byte) (Param, Reason) {
	var spec flowspec.Spec
	switch err := spec.UnmarshalBinary(b[2:]); {
	case errors.Is(err, flowspec.ErrVersion):
		return nil, FlowVerBad
	case err != nil:
		return nil, ParmValueBad
	case code == pRFlowSpec:
		return RFlowSpec{spec}, NoError
	}
	return FlowSpec{spec}, NoError
}

func decodeName(b []byte) Name {
	return Name{ID: be.Uint16(b[2:]), Addr: addrAt(b[4:]), Timestamp: be.Uint32(b[8:])}
}

func decodeGroup(b []byte) Group {
	g := Group{Name: decodeName(b)}
	for b = b[12:]; len(b) > 0; b = b[4:] {
		g.Relations = append(g.Relations, Relation{be.Uint16(b), be.Uint16(b[2:])})
	}
	return g
}

func decodeRoute(b []byte) SrcRoute {
	code := pcode(b[0])
	return SrcRoute{IP: code < pSTLoose, Strict: code == pIPStrict || code == pSTStrict, Hops: decodeAddrs(b[4:])}
}

func decodeAddrs(b []byte) []netip.Addr {
	var addrs []netip.Addr
	for ; len(b) > 0; b = b[4:] {
		addrs = append(addrs, addrAt(b))
	}
	return addrs
}

func decodeTargetList(b []byte) (Param, Reason) {
	var list TargetList
	count := int(be.Uint16(b[2:]))
	for b = b[4:]; len(b) > 0; {
		if len(b) < 8 {
			return nil, ParmValueBad
		}
		size, routesAt := int(b[4]), pad4(6+int(b[5]))
		if size%4 != 0 || size < routesAt || size > len(b) {
			return nil, ParmValueBad
		}
		t := Target{Addr: addrAt(b), SAP: string(b[6:][:b[5]])}
		for routes := b[routesAt:size]; len(routes) > 0; routes = routes[routes[1]:] {
			if n := int(routes[1]); !pcode(routes[0]).isRoute() || n == 0 || n%4 != 0 || n > len(routes) {
				return nil, ParmValueBad
			}
			t.Routes = append(t.Routes, decodeRoute(routes[:routes[1]]))
		}
		list, b = append(list, t), b[size:]
	}
	if count == 0 || count != len(list) {
		return nil, ParmValueBad
	}
	return list, NoError
}

// clone copies b, and gives nil for no bytes so that equal parameters compare equal.
func clone(b []byte) []byte { return append([]byte(nil), b...) }
