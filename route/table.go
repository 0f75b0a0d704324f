// Package route mirrors the kernel's IPv4 routes, interfaces, addresses and ARP
// entries, so that next hops and their alternatives can be found without a
// system call. Whatever fills the kernel's main table, be it static routes,
// BIRD or FRR, therefore steers streams too.
package route

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// A Table is a live mirror of one network namespace. It trails the kernel by
// the time a notification takes to arrive. Its methods are safe for concurrent
// use, and what they return belongs to the caller.
type Table struct {
	changed  chan struct{}
	resolver *requester
	watchers []*watcher
	running  sync.WaitGroup
	close    func() error

	// mu is never held across a system call.
	mu        sync.RWMutex
	links     *links
	neighbors neighbors
	routes    fib
}

// Open reads the tables of the calling thread's network namespace, and follows
// them until Close. The Table stays with that namespace whichever thread uses
// it. Only Resolve needs privileges.
func Open() (*Table, error) {
	t := &Table{changed: make(chan struct{}, 1)}
	t.close = sync.OnceValue(t.shutdown)
	if err := t.load(); err != nil {
		return nil, fmt.Errorf("mirror the kernel's routes: %w", errors.Join(err, t.Close()))
	}
	select {
	case <-t.changed: // the first contents are not a change
	default:
	}
	for _, w := range t.watchers {
		t.running.Go(w.run)
	}
	return t, nil
}

// load opens every socket that the Table will ever need, which is what ties it
// to the caller's namespace.
func (t *Table) load() (err error) {
	if t.resolver, err = newRequester(); err != nil {
		return err
	}
	// Routes have a queue and a goroutine of their own, so that news of a lost
	// carrier never waits behind a flood or a dump of them.
	err = t.watch(linkMirror{t}, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_NEIGH)
	if err != nil {
		return err
	}
	return t.watch(&routeMirror{table: t},
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR)
}

func (t *Table) watch(m mirror, groups ...int) error {
	w, err := newWatcher(m, groups)
	if err != nil {
		return err
	}
	t.watchers = append(t.watchers, w)
	return w.start()
}

// Close stops following the kernel. Lookups go on answering from the last
// state seen. It may be called more than once.
func (t *Table) Close() error { return t.close() }

func (t *Table) shutdown() error {
	var errs []error
	for _, w := range t.watchers {
		errs = append(errs, w.close())
	}
	t.running.Wait()
	if t.resolver != nil {
		t.resolver.close()
	}
	return errors.Join(errs...)
}

// Changed delivers a value after an interface, an address or a route changes,
// or a neighbor gets a new hardware address. The change is visible by then.
// Signals coalesce, and one may come when no answer differs. There is one
// channel, meant for one receiver, and it is never closed.
func (t *Table) Changed() <-chan struct{} { return t.changed }

func (t *Table) signal() {
	select {
	case t.changed <- struct{}{}:
	default:
	}
}
