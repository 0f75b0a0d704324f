package tunnel

import "sync/atomic"

// drop is why a datagram was not taken. docs/udp.md explains each.
type drop uint8

const (
	dropMalformed drop = iota
	dropStranger
	dropReplayed
	dropAltered
	dropWrongKey
	dropPlainText
	dropUnexpectedKey
	dropUnknownSession
	dropMisdirected
	dropBusy
	dropKinds
)

var dropNames = [dropKinds]string{
	dropMalformed:      "malformed",
	dropStranger:       "stranger",
	dropReplayed:       "replayed",
	dropAltered:        "altered",
	dropWrongKey:       "wrong_key",
	dropPlainText:      "plain_text",
	dropUnexpectedKey:  "unexpected_key",
	dropUnknownSession: "unknown_session",
	dropMisdirected:    "misdirected",
	dropBusy:           "busy",
}

type drops [dropKinds]atomic.Uint64

func (d *drops) add(why drop) { d[why].Add(1) }

// byName leaves out the counters that are 0.
func (d *drops) byName() map[string]uint64 {
	counts := map[string]uint64{}
	for why, name := range dropNames {
		if count := d[why].Load(); count > 0 {
			counts[name] = count
		}
	}
	return counts
}
