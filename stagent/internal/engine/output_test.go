package engine

import "testing"

func TestRecyclingReusesMemoryAndLosesNoWork(t *testing.T) {
	var e Engine
	done := Output{Flows: make([]Flow, 2), Packets: []Packet{{Bytes: []byte("sent")}}}
	e.out.Flows = []Flow{{Stream: 7}}
	e.Recycle(done)
	if done.Packets[0].Bytes != nil {
		t.Error("a packet that was sent is kept alive")
	}
	e.out.Packets = append(e.out.Packets, Packet{PadTo: 1})
	next := e.Flush()
	if len(next.Flows) != 1 || next.Flows[0].Stream != 7 {
		t.Errorf("the flow gathered meanwhile became %v", next.Flows)
	}
	if len(next.Packets) != 1 || &next.Packets[0] != &done.Packets[0] {
		t.Errorf("the next packets are %v, in other memory", next.Packets)
	}
	e.Recycle(Output{Packets: make([]Packet, maxRecycled+1)})
	if kept := cap(e.Flush().Packets); kept != 0 {
		t.Errorf("room for %d packets is kept after a burst", kept)
	}
}
