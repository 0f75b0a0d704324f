// Package lab builds throw-away networks out of network namespaces, for tests,
// benchmarks and the demo.
//
// The namespaces are anonymous: only file descriptors hold them, so a crash
// leaves nothing behind. Nothing is ever created in the caller's namespace.
// The caller must be root, on the host or in a user namespace.
package lab

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

// ErrClosed reports an attempt to add to, or run anything in, a closed Lab.
var ErrClosed = errors.New("the lab is closed")

// A Lab owns a set of nodes and the processes started in them.
// It is safe for concurrent use.
type Lab struct {
	wires atomic.Int32
	close func() error

	// mu is held while a namespace descriptor is in use, so that Close cannot
	// free the number for reuse in the middle of a call.
	mu     sync.Mutex
	closed bool
	nodes  []*Node
	procs  map[*Process]struct{}
}

// New returns an empty lab.
func New() *Lab {
	l := &Lab{procs: make(map[*Process]struct{})}
	l.close = sync.OnceValue(l.teardown)
	return l
}

// Node adds a namespace with lo up, IPv6 off and no reverse-path filter.
// The name appears only in errors.
func (l *Lab) Node(name string) (*Node, error) {
	n := &Node{Name: name, lab: l}
	err := l.whileOpen(func() error {
		if err := onSpareThread(n.create); err != nil {
			return err
		}
		l.nodes = append(l.nodes, n)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("create node %s: %w", name, err)
	}
	return n, nil
}

// Close kills and reaps the lab's processes and releases its namespaces. A
// namespace lasts until the sockets that the caller opened in it are closed
// too. Every call waits until the work is done.
func (l *Lab) Close() error { return l.close() }

func (l *Lab) teardown() error {
	l.mu.Lock()
	l.closed = true
	nodes, procs := l.nodes, l.procs
	l.nodes, l.procs = nil, nil
	l.mu.Unlock()

	for p := range procs {
		p.kill()
	}
	for p := range procs {
		<-p.done
	}
	var errs []error
	for _, n := range nodes {
		errs = append(errs, n.release())
	}
	return errors.Join(errs...)
}

// whileOpen runs f with the lab locked, unless it is closed.
func (l *Lab) whileOpen(f func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return ErrClosed
	}
	return f()
}
