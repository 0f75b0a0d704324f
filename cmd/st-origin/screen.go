package main

import (
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// screen prints messages above a progress line, which only a terminal gets.
type screen struct {
	mu       sync.Mutex
	out      io.Writer
	terminal bool
	showing  bool
}

const eraseLine = "\r\x1b[K"

func newScreen(out io.Writer) *screen {
	s := &screen{out: out}
	if file, ok := out.(*os.File); ok {
		_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
		s.terminal = err == nil
	}
	return s
}

func (s *screen) say(format string, args ...any) { s.write(fmt.Sprintf(format+"\n", args...), false) }

func (s *screen) progress(line string) {
	if s.terminal {
		s.write(line, true)
	}
}

func (s *screen) clearProgress() { s.write("", false) }

func (s *screen) write(text string, isProgress bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.showing {
		text = eraseLine + text
	}
	s.showing = isProgress
	_, _ = io.WriteString(s.out, text)
}
