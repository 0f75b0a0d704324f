// Package fastpath forwards ST data inside the kernel, with an eBPF program at
// each link's tc ingress. It needs Linux 6.6, CAP_BPF and CAP_NET_ADMIN.
//
// Nothing is pinned: program, rules and attachments all go with the process, so
// nothing stale forwards after a crash.
package fastpath

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

//go:embed forward.bpf.o
var object []byte

// Program is the loaded program and its tables. It is not safe for concurrent use.
type Program struct {
	// Start is when the clock of the cells' buckets read 0.
	Start time.Time

	objects struct {
		Forward  *ebpf.Program `ebpf:"forward"`
		SetEpoch *ebpf.Program `ebpf:"set_epoch"`
		Lines    *ebpf.Map     `ebpf:"lines"`
		ByHID    *ebpf.Map     `ebpf:"by_hid"`
	}
	lines lines
	// hids is the memory of ByHID.
	hids []byte
}

// Load prepares a program with room for so many streams of one branch. Each
// further branch takes the room of half a stream.
func Load(streams int) (*Program, error) {
	p := &Program{}
	if err := p.load((4*streams/chunkLines + 1) * chunkLines); err != nil {
		p.Close()
		return nil, explain("load the eBPF program", err)
	}
	return p, nil
}

func (p *Program) load(lineCount int) error {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return err
	}
	spec.Maps["lines"].MaxEntries = uint32(lineCount)
	if err := spec.LoadAndAssign(&p.objects, nil); err != nil {
		return err
	}
	const shortestFrame = 60
	if _, err := p.objects.SetEpoch.Run(&ebpf.RunOptions{Data: make([]byte, shortestFrame)}); err != nil {
		return err
	}
	p.Start = time.Now()
	p.lines = lines{count: uint32(lineCount), now: time.Now, mapChunk: func(offset, length int) ([]byte, error) {
		return mapShared(p.objects.Lines.FD(), offset, length)
	}}
	p.hids, err = mapShared(p.objects.ByHID.FD(), 0, 8<<16)
	return err
}

func explain(what string, err error) error {
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("cannot %s: %w (run as root outside any user namespace, or grant CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN)", what, unix.EPERM)
	case errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("cannot %s: %w (it needs Linux 6.6 or later)", what, err)
	}
	return fmt.Errorf("cannot %s: %w", what, err)
}

// Attach runs the program on an Ethernet interface until the result is closed.
func (p *Program) Attach(index int) (io.Closer, error) {
	attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: p.objects.Forward, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return nil, explain("attach the eBPF program", err)
	}
	return attached, nil
}

// Close frees everything. No cell may be used afterwards.
func (p *Program) Close() {
	for _, memory := range append(p.lines.chunks, p.hids) {
		_ = unix.Munmap(memory)
	}
	_, _ = p.objects.Forward.Close(), p.objects.SetEpoch.Close()
	_, _ = p.objects.Lines.Close(), p.objects.ByHID.Close()
}
