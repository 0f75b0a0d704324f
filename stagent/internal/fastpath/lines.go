package fastpath

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// chunkLines are mapped at a time, for a mapped line counts as our memory.
	chunkLines = 4096
	// restTime outlasts any packet that is still under an old rule.
	restTime = time.Second
)

// lines hands out the entries of the kernel's array. Entry 0 stands for none.
type lines struct {
	mapChunk func(offset, length int) ([]byte, error)
	now      func() time.Time
	chunks   [][]byte
	// The lines after used have never been handed out.
	used, count uint32
	freed       []freedLine
}

type freedLine struct {
	index uint32
	at    time.Time
}

func mapShared(fd, offset, length int) ([]byte, error) {
	return unix.Mmap(fd, int64(offset), length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// take returns a zeroed line, or 0 if there is none left.
func (l *lines) take() (index uint32) {
	if len(l.freed) > 0 && l.now().Sub(l.freed[0].at) >= restTime {
		index, l.freed = l.freed[0].index, l.freed[1:]
		*lineAs[[lineSize]byte](l, index) = [lineSize]byte{}
		return index
	}
	if index = l.used + 1; index >= l.count {
		return 0
	}
	if chunk := int(index / chunkLines); chunk == len(l.chunks) {
		memory, err := l.mapChunk(chunk*chunkLines*lineSize, chunkLines*lineSize)
		if err != nil {
			return 0
		}
		l.chunks = append(l.chunks, memory)
	}
	l.used = index
	return index
}

func (l *lines) free(index uint32) { l.freed = append(l.freed, freedLine{index, l.now()}) }

func lineAs[T any](l *lines, index uint32) *T {
	return (*T)(unsafe.Pointer(&l.chunks[index/chunkLines][index%chunkLines*lineSize]))
}

// NewCell returns a zeroed cell, or nil if there is no room for one.
func (p *Program) NewCell() *Cell {
	index := p.lines.take()
	if index == 0 {
		return nil
	}
	c := lineAs[Cell](&p.lines, index)
	c.index = index
	return c
}

// Free takes back a cell that no rule names any more. It ignores nil.
func (p *Program) Free(c *Cell) {
	if c != nil {
		p.lines.free(c.index)
	}
}
