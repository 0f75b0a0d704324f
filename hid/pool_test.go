package hid

import (
	"bytes"
	"testing"

	"github.com/st2-net/st2/scmp"
)

func TestPoolHandsOutEachIdentifierOnce(t *testing.T) {
	var p Pool
	seen := map[uint16]bool{}
	for id, ok := p.TakeFrom(65000); ok; id, ok = p.TakeFrom(65000) {
		if id < First || seen[id] {
			t.Fatalf("got %d", id)
		}
		seen[id] = true
	}
	if len(seen) != 65532 || p.Len() != 65532 || p.Take(3) || p.Take(77) {
		t.Fatalf("%d handed out, %d counted", len(seen), p.Len())
	}
	p.Release(77)
	p.Release(77)
	p.Release(2)
	if id, _ := p.TakeFrom(78); id != 77 || p.Len() != 65532 {
		t.Errorf("got %d with %d taken, want 77 with all taken", id, p.Len())
	}
}

func TestHintIsAlignedAndStopsAtTheEdges(t *testing.T) {
	var p Pool
	for id := uint16(5984); id < 6048; id++ {
		if id < 6000 || id > 6011 {
			p.Take(id)
		}
	}
	for base, want := range map[uint16][]byte{
		5990:  {0, 0, 0xff, 0xf0, 0, 0, 0, 0}, // Figure 18
		7:     {0x0f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
		65535: {0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0},
	} {
		if got := p.Hint(base); got.Base != base || !bytes.Equal(got.Mask, want) {
			t.Errorf("Hint(%d) = %x, want %x", base, got.Mask, want)
		}
	}
}

func TestChoose(t *testing.T) {
	c := scmp.FreeHIDs{Base: 4810, Mask: []byte{0x7f, 0xd8, 0, 0}}
	d := scmp.FreeHIDs{Base: 4810, Mask: []byte{0x3f, 0, 0, 0}}
	everything := scmp.FreeHIDs{Mask: []byte{0xff, 0xff, 0xff, 0xff}}
	not4802 := func(id uint16) bool { return id != 4802 }
	for want, hints := range map[uint16][]scmp.FreeHIDs{4801: {c}, 4803: {c, d}, 4: {everything}, 0: {c, everything}} {
		if got, ok := Choose(hints, not4802); got != want || ok != (want != 0) {
			t.Errorf("got %d, %v; want %d", got, ok, want)
		}
	}
}
