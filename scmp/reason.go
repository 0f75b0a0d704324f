package scmp

import "fmt"

// Reason is a ReasonCode (section 4.2.2.12).
type Reason uint16

// The reason codes, under the RFC's names. 27 is unassigned.
const (
	NoError         Reason = 0
	ErrorUnknown    Reason = 1
	AcceptTimeout   Reason = 2
	AccessDenied    Reason = 3
	AckUnexpected   Reason = 4
	ApplAbort       Reason = 5
	ApplDisconnect  Reason = 6
	AuthentFailed   Reason = 7
	CantGetResrc    Reason = 8
	CantRelResrc    Reason = 9
	CksumBadCtl     Reason = 10
	CksumBadST      Reason = 11
	DropExcdDly     Reason = 12
	DropExcdMTU     Reason = 13
	DropFailAgt     Reason = 14
	DropFailHst     Reason = 15
	DropFailIfc     Reason = 16
	DropFailNet     Reason = 17
	DropLimits      Reason = 18
	DropNoResrc     Reason = 19
	DropNoRoute     Reason = 20
	DropPriLow      Reason = 21
	DuplicateIgn    Reason = 22
	DuplicateTarget Reason = 23
	FailureRecovery Reason = 24
	FlowVerBad      Reason = 25
	GroupUnknown    Reason = 26
	HIDNegFails     Reason = 28
	HIDUnknown      Reason = 29
	InconsistHID    Reason = 30
	InconsistGroup  Reason = 31
	IntfcFailure    Reason = 32
	InvalidHID      Reason = 33
	InvalidSender   Reason = 34
	InvalidTotByt   Reason = 35
	LnkRefUnknown   Reason = 36
	NameUnknown     Reason = 37
	NetworkFailure  Reason = 38
	NoRouteToAgent  Reason = 39
	NoRouteToDest   Reason = 40
	NoRouteToHost   Reason = 41
	NoRouteToNet    Reason = 42
	OpCodeUnknown   Reason = 43
	PCodeUnknown    Reason = 44
	ParmValueBad    Reason = 45
	PcolIdUnknown   Reason = 46
	ProtocolError   Reason = 47
	PTPError        Reason = 48
	RefUnknown      Reason = 49
	RestartLocal    Reason = 50
	RemoteRestart   Reason = 51
	RetransTimeout  Reason = 52
	RouteBack       Reason = 53
	RouteInconsist  Reason = 54
	RouteLoop       Reason = 55
	SAPUnknown      Reason = 56
	STAgentFailure  Reason = 57
	StreamExists    Reason = 58
	StreamPreempted Reason = 59
	STVerBad        Reason = 60
	TooManyHIDs     Reason = 61
	TruncatedCtl    Reason = 62
	TruncatedPDU    Reason = 63
	UserDataSize    Reason = 64
)

var reasons = map[Reason]struct{ name, meaning string }{
	NoError:         {"NoError", "nothing went wrong"},
	ErrorUnknown:    {"ErrorUnknown", "something went wrong that has no code of its own"},
	AcceptTimeout:   {"AcceptTimeout", "an ACCEPT was never acknowledged"},
	AccessDenied:    {"AccessDenied", "the stream is not wanted or not allowed"},
	AckUnexpected:   {"AckUnexpected", "an acknowledgment matched no request"},
	ApplAbort:       {"ApplAbort", "the program ended without closing the stream"},
	ApplDisconnect:  {"ApplDisconnect", "the program closed the stream"},
	AuthentFailed:   {"AuthentFailed", "authentication failed"},
	CantGetResrc:    {"CantGetResrc", "there is not enough capacity for the stream"},
	CantRelResrc:    {"CantRelResrc", "spare resources could not be given back"},
	CksumBadCtl:     {"CksumBadCtl", "a control message was damaged"},
	CksumBadST:      {"CksumBadST", "an ST header was damaged"},
	DropExcdDly:     {"DropExcdDly", "a packet would have been too late"},
	DropExcdMTU:     {"DropExcdMTU", "a packet was larger than the path allows"},
	DropFailAgt:     {"DropFailAgt", "an agent failed"},
	DropFailHst:     {"DropFailHst", "a host failed"},
	DropFailIfc:     {"DropFailIfc", "an interface failed"},
	DropFailNet:     {"DropFailNet", "a network failed"},
	DropLimits:      {"DropLimits", "the stream sent more than it reserved"},
	DropNoResrc:     {"DropNoResrc", "there was no room for a packet"},
	DropNoRoute:     {"DropNoRoute", "a packet had no route"},
	DropPriLow:      {"DropPriLow", "a packet's priority was too low"},
	DuplicateIgn:    {"DuplicateIgn", "the message had already been received"},
	DuplicateTarget: {"DuplicateTarget", "the stream already has this target"},
	FailureRecovery: {"FailureRecovery", "the stream is being repaired"},
	FlowVerBad:      {"FlowVerBad", "an agent does not know this version of the FlowSpec"},
	GroupUnknown:    {"GroupUnknown", "the group is not known"},
	HIDNegFails:     {"HIDNegFails", "two agents could not agree on a hop identifier"},
	HIDUnknown:      {"HIDUnknown", "the hop identifier is not known"},
	InconsistHID:    {"InconsistHID", "the name and the hop identifier belong to different streams"},
	InconsistGroup:  {"InconsistGroup", "the streams of a group disagree"},
	IntfcFailure:    {"IntfcFailure", "a network interface went down"},
	InvalidHID:      {"InvalidHID", "the hop identifier is a reserved one"},
	InvalidSender:   {"InvalidSender", "the sender's address is wrong"},
	InvalidTotByt:   {"InvalidTotByt", "a length field is wrong"},
	LnkRefUnknown:   {"LnkRefUnknown", "the answer belongs to no known request"},
	NameUnknown:     {"NameUnknown", "the stream is not known"},
	NetworkFailure:  {"NetworkFailure", "the network between two agents failed"},
	NoRouteToAgent:  {"NoRouteToAgent", "there is no route to an agent on the way"},
	NoRouteToDest:   {"NoRouteToDest", "there is no route to the target over an ST link or peer"},
	NoRouteToHost:   {"NoRouteToHost", "there is no route to the host"},
	NoRouteToNet:    {"NoRouteToNet", "there is no route to the network"},
	OpCodeUnknown:   {"OpCodeUnknown", "the message type is not known"},
	PCodeUnknown:    {"PCodeUnknown", "a parameter type is not known"},
	ParmValueBad:    {"ParmValueBad", "a parameter has an impossible value"},
	PcolIdUnknown:   {"PcolIdUnknown", "no program there uses this protocol"},
	ProtocolError:   {"ProtocolError", "a message broke the protocol's rules"},
	PTPError:        {"PTPError", "a point-to-point stream can have only one target"},
	RefUnknown:      {"RefUnknown", "the reference is not known"},
	RestartLocal:    {"RestartLocal", "the agent has just restarted and takes no streams yet"},
	RemoteRestart:   {"RemoteRestart", "the agent's neighbor has just restarted"},
	RetransTimeout:  {"RetransTimeout", "no answer came"},
	RouteBack:       {"RouteBack", "the route leaves by the network that it came in on"},
	RouteInconsist:  {"RouteInconsist", "the agents' routes disagree"},
	RouteLoop:       {"RouteLoop", "the route leads in a circle"},
	SAPUnknown:      {"SAPUnknown", "no program is listening on that SAP"},
	STAgentFailure:  {"STAgentFailure", "an agent stopped or went silent"},
	StreamExists:    {"StreamExists", "the stream already reaches that agent another way"},
	StreamPreempted: {"StreamPreempted", "a stream of higher precedence took its capacity"},
	STVerBad:        {"STVerBad", "the packet is not ST version 2"},
	TooManyHIDs:     {"TooManyHIDs", "the stream has too many hop identifiers"},
	TruncatedCtl:    {"TruncatedCtl", "a control message was cut short"},
	TruncatedPDU:    {"TruncatedPDU", "a packet was cut short"},
	UserDataSize:    {"UserDataSize", "the user data does not fit in a control message"},
}

// String is the RFC's name for the code.
func (r Reason) String() string {
	if known, ok := reasons[r]; ok {
		return known.name
	}
	return fmt.Sprintf("Reason%d", uint16(r))
}

// Meaning says the same in plain words.
func (r Reason) Meaning() string {
	if known, ok := reasons[r]; ok {
		return known.meaning
	}
	return "RFC 1190 does not define this reason"
}

// IsFailure reports whether r is one of the codes that the RFC's text calls
// "failure": a component broke, and the stream may be repaired around it.
func (r Reason) IsFailure() bool {
	switch r {
	case DropFailAgt, DropFailHst, DropFailIfc, DropFailNet, FailureRecovery, IntfcFailure, NetworkFailure, STAgentFailure:
		return true
	default:
		return false
	}
}
