package fastpath

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/st2-net/st2/stagent/internal/token"
)

func TestTheObjectMatchesItsSourceAndOurLayouts(t *testing.T) {
	source, err := os.ReadFile("forward.bpf.c")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Contains(object, fmt.Appendf(nil, "%x", sha256.Sum256(source))) {
		t.Error("forward.bpf.o is out of date: run make bpf")
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		t.Fatal(err)
	}
	for name, size := range map[string]uintptr{"cell": unsafe.Sizeof(Cell{}), "rule": unsafe.Sizeof(rule{}), "branch": unsafe.Sizeof(branch{})} {
		var inC *btf.Struct
		if err := spec.Types.TypeByName(name, &inC); err != nil || inC.Size != uint32(size) || size > lineSize {
			t.Errorf("a %s has %d bytes in Go, and in C it is %+v (%v)", name, size, inC, err)
		}
	}
}

func TestLinesRunOutRestAndComeBack(t *testing.T) {
	var now time.Time
	p := &Program{hids: make([]byte, 8<<16), lines: lines{
		count: chunkLines + 6, now: func() time.Time { return now },
		mapChunk: func(_, length int) ([]byte, error) { return make([]byte, length), nil },
	}}
	for range chunkLines {
		p.NewCell()
	}
	cell := p.NewCell()
	r := Rule{Cell: cell, Allowed: &[8]token.Allowance{}, Branches: []Branch{{Cell: cell, HID: 5}, {Cell: cell, HID: 6}}}
	for range 3 {
		if !p.Set(4, r) {
			t.Fatal("a rule that fits was refused, or took more room when it was set again")
		}
	}
	r.Branches[1].HID++
	if p.Set(4, r) || p.ruleOf(4).Load() != 0 {
		t.Fatal("the old rule stayed, or its lines did not rest")
	}
	cell.Packets.Add(1)
	p.Free(cell)
	now = now.Add(restTime)
	for range 5 {
		if c := p.NewCell(); c == nil || c.Packets.Load() != 0 {
			t.Fatalf("got %+v", c)
		}
	}
	if p.NewCell() != nil {
		t.Error("a line was freed twice")
	}
}
