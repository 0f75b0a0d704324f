package test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

// What the tests of the gateway share.

var fullLength = flag.Bool("full", false, "let the field cases last as long as they are described to")

// span is how long a field case's phase lasts.
func span(short, full time.Duration) time.Duration {
	if *fullLength {
		return full
	}
	return short
}

const channel = "239.1.1.1"

var channelAt = groupAt(channel, 5004)

func groupAt(group string, port int) *net.UDPAddr {
	return &net.UDPAddr{IP: net.ParseIP(group), Port: port}
}

// site is fork with an agent on each host, all of which may use a TUN device.
type site struct {
	*bed
	origin, router, t1, t2 *host
}

func newSite(t testing.TB) *site {
	b := newBed(t)
	needTUN(t)
	origin, router, t1 := b.fork()
	t2 := b.Host("T2")
	t2.Via("10.0.3.1", 0, "default")
	return &site{b, origin, router, t1, t2}
}

const siteLinks = "--link to-*,rate=100M "

// start gives the origin an export, which both targets ask for.
func (s *site) start(export string) *site {
	start(s.router, siteLinks)
	start(s.origin, siteLinks+"--export "+channel+","+export)
	for _, h := range s.targets() {
		start(h, siteLinks+"--import 239.1.0.0/16,from=10.0.1.1")
	}
	return s
}

func (s *site) targets() []*host { return []*host{s.t1, s.t2} }

func start(h *host, flags string) { h.StartAgent(strings.Fields(flags)...) }

// group returns the zero Group if the agent does not list it.
func (b *bed) group(h *host, name string) status.Group {
	groups, err := h.Gateway(b.ctx)
	b.Must(err)
	if at := slices.IndexFunc(groups, func(g status.Group) bool { return g.Group == name }); at >= 0 {
		return groups[at]
	}
	return status.Group{}
}

// awaitServed waits until h sends a group to so many hosts, and tries no others.
func (b *bed) awaitServed(h *host, name string, hosts int) (g status.Group) {
	b.Eventually(fmt.Sprintf("%s sends %s to %d hosts", h.Name, name, hosts), func() bool {
		g = b.group(h, name)
		return len(g.Hosts) == hosts && !slices.ContainsFunc(g.Hosts, func(to status.GroupHost) bool { return to.State != "accepted" })
	})
	return g
}

// awaitShown waits until a command prints each of texts.
func (b *bed) awaitShown(h *host, command string, texts ...string) {
	b.Eventually(fmt.Sprintf("%s on %s shows %q", command, h.Name, texts), func() bool {
		shown := run(h, command).Expect(0)
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(shown, text) })
	})
}

func randomBytes(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(rand.Uint32())
	}
	return b
}

// expectDatagram fails unless want is the next to arrive. It returns the sender.
func (b *bed) expectDatagram(conn *net.UDPConn, want []byte) *net.UDPAddr {
	got := make([]byte, 1<<16)
	b.Must(conn.SetReadDeadline(time.Now().Add(time.Minute)))
	n, from, err := conn.ReadFromUDP(got)
	if b.Must(err); !bytes.Equal(got[:n], want) {
		b.Must(fmt.Errorf("%d bytes arrived that are not the %d that were sent", n, len(want)))
	}
	return from
}

// exchange sends one datagram, which must reach every member.
func (b *bed) exchange(sender *net.UDPConn, to *net.UDPAddr, size int, members ...*net.UDPConn) (from *net.UDPAddr) {
	sent := randomBytes(size)
	must(sender.WriteToUDP(sent, to))
	for _, member := range members {
		from = b.expectDatagram(member, sent)
	}
	return from
}
