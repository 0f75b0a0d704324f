package engine_test

import (
	"testing"

	"github.com/st2-net/st2/scmp"
)

// STATUS as another agent may use it (section 4.2.3.16; R8, R18).

func TestStatusIsAnsweredByNameOrHID(t *testing.T) {
	s := play(t, line, `
		net third 10.0.3.0/24 T.1 R.2
		listen X X:2
		propose S>R 100
		propose R>X 200
		open S X
		open S X:2 as=other
		settle
	`)
	name, other := []scmp.Param{s.streams["S"].name}, []scmp.Param{s.streams["other"].name}
	for _, c := range []struct {
		direction string
		options   uint8
		hid       uint16
		params    []scmp.Param
		answer    string
	}{
		{"S>R", 0, 0, name, "R>S STATUS-RESPONSE X hid=100 rate=64k"},
		{"S>R", scmp.OptHID, 100, nil, "R>S STATUS-RESPONSE X hid=100 rate=64k"},
		{"X>R", 0, 0, name, "R>X STATUS-RESPONSE X hid=200 rate=64k"},
		{"X>R", scmp.OptHID, 200, nil, "R>X STATUS-RESPONSE X hid=200 rate=64k"},
		{"X>R", scmp.OptHID, 200, name, "R>X STATUS-RESPONSE X hid=200 rate=64k"},
		{"S>R", scmp.OptHID, 100, other, "R>S ERROR-IN-REQUEST InconsistHID"},
		{"S>R", scmp.OptHID, 999, nil, "R>S STATUS-RESPONSE hid=999 rate=none"},
		{"S>R", 0, 0, []scmp.Param{foreignName}, "R>S STATUS-RESPONSE hid=0 rate=none"},
		// An agent that has no part in the stream must set Q.
		{"T>R", 0, 0, name, "R>T STATUS-RESPONSE rate=none"},
		{"T>R", scmp.OptQuery, 0, name, "R>T STATUS-RESPONSE X hid=100 rate=64k"},
	} {
		s.inject(c.direction, &scmp.Message{Op: scmp.Status, Options: c.options, Reference: 9999, HID: c.hid, Params: c.params})
		s.play(c.answer)
	}
}
