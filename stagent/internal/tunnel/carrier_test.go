package tunnel

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/internal/lab/labtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = 10 * time.Second

var (
	addrA, addrB, addrC = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3")

	testKey, otherKey = new(keyfile.New()), new(keyfile.New())
)

// bothWays runs a test in plain text and with a key.
func bothWays(t *testing.T, test func(t *testing.T, key *keyfile.Key)) {
	t.Run("plain", func(t *testing.T) { test(t, nil) })
	t.Run("keyed", func(t *testing.T) { test(t, testKey) })
}

// stPacket has as much of an ST header as the carrier looks at.
func stPacket(hid uint16, payload string) []byte {
	return append(append(be.AppendUint16([]byte{0x52, 0, 0, 0}, hid), 0, 0), payload...)
}

// agent is a carrier on real sockets, whose readers feed two channels.
type agent struct {
	*Carrier
	t             testing.TB
	own           netip.Addr
	control, data chan encap.Packet
	readers       sync.WaitGroup
}

func open(t testing.TB, listen string) (*Carrier, error) {
	c, err := Open(netip.MustParseAddrPort(listen), slog.New(slog.DiscardHandler))
	if err == nil {
		c.lookup = func(context.Context, string) ([]netip.Addr, error) { return nil, errors.New("tests have no DNS") }
		t.Cleanup(func() { _ = c.Close() })
	}
	return c, err
}

func newAgent(t testing.TB, own netip.Addr, listen string) *agent {
	t.Helper()
	c, err := open(t, listen)
	if errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
		labtest.Skip(t, err.Error())
	} else if err != nil {
		t.Fatal(err)
	}
	return wrap(t, own, c)
}

// wrap starts only the control reader.
func wrap(t testing.TB, own netip.Addr, c *Carrier) *agent {
	a := &agent{Carrier: c, t: t, own: own, control: make(chan encap.Packet, 1024), data: make(chan encap.Packet, 1024)}
	a.read(c.Readers()[0], a.control)
	t.Cleanup(func() {
		_ = c.Close()
		a.readers.Wait()
	})
	return a
}

func (a *agent) readData() *agent {
	a.read(a.Readers()[1], a.data)
	return a
}

func (a *agent) read(r *Reader, into chan encap.Packet) {
	a.readers.Go(func() {
		for {
			batch, err := r.ReadBatch()
			if err != nil {
				if !errors.Is(err, net.ErrClosed) {
					a.t.Error(err)
				}
				return
			}
			for _, p := range batch {
				p.Data = slices.Clone(p.Data)
				select {
				case into <- p:
				default:
				}
			}
		}
	})
}

func (a *agent) add(address netip.Addr, endpoint string, key *keyfile.Key) *Peer {
	a.t.Helper()
	p, err := a.Add(Config{address, endpoint, key}, a.own)
	if err != nil {
		a.t.Fatal(err)
	}
	return p
}

// await looks only when Changed says to, and so tests that too.
func (a *agent) await(p *Peer, want func(Status) bool) Status {
	a.t.Helper()
	for timeout := time.After(patience); ; {
		if s := p.Status(); want(s) {
			return s
		}
		select {
		case <-a.Changed():
		case <-timeout:
			a.t.Fatalf("the status is still %+v", p.Status())
		}
	}
}

func connected(s Status) bool { return s.Connected && s.CalledAs.IsValid() }

func (a *agent) expect(from chan encap.Packet, want []byte) encap.Packet {
	a.t.Helper()
	select {
	case p := <-from:
		if !bytes.Equal(p.Data, want) {
			a.t.Fatalf("got %.40q, want %.40q", p.Data, want)
		}
		return p
	case <-time.After(patience):
		a.t.Fatalf("%.40q never came; drops %v", want, a.Drops())
		return encap.Packet{}
	}
}

func (a *agent) at(host string) string { return net.JoinHostPort(host, fmt.Sprint(a.Addr().Port())) }

// pair connects a to b at host. With a key only a has an endpoint.
func pair(a, b *agent, host string, key *keyfile.Key) (toB, toA *Peer) {
	a.t.Helper()
	back := ""
	if key == nil {
		back = a.at(host)
	}
	toA, toB = b.add(a.own, back, key), a.add(b.own, b.at(host), key)
	a.await(toB, connected)
	b.await(toA, connected)
	return toB, toA
}

func write(p *Peer, class Class, packet []byte) (failed uint64) {
	var w Writer
	var failures atomic.Uint64
	w.Add(p, class, nil, packet, &failures)
	w.Flush()
	return failures.Load()
}

func TestEachClassReachesItsReader(t *testing.T) {
	for _, c := range []struct {
		listen, host string
		overhead     int
	}{{"127.0.0.1:0", "127.0.0.1", 28}, {"[::1]:0", "::1", 48}} {
		t.Run(c.host, func(t *testing.T) {
			bothWays(t, func(t *testing.T, key *keyfile.Key) {
				exchange(t, newAgent(t, addrA, c.listen).readData(), newAgent(t, addrB, c.listen).readData(), c.host, key, c.overhead)
			})
		})
	}
}

func exchange(t *testing.T, a, b *agent, host string, key *keyfile.Key, overhead int) {
	toB, toA := pair(a, b, host, key)
	for class, into := range map[Class]chan encap.Packet{Data: b.data, Control: b.control, Hello: b.control, Probe: b.control} {
		packet := stPacket(0, "control, and padding")
		if class == Data {
			packet = stPacket(7, string(make([]byte, 60000)))
		}
		write(toB, class, packet)
		if p := b.expect(into, packet); p.From != addrA || p.To != addrB || p.Index != Index {
			t.Errorf("class %d came from %v to %v on %d", class, p.From, p.To, p.Index)
		}
	}
	write(toA, Data, stPacket(9, "back"))
	a.expect(a.data, stPacket(9, "back"))
	if key != nil {
		overhead += 28
	}
	if s := toA.Status(); s.Remote.String() != a.at(host) || s.Overhead != overhead || s.Cause != "" || len(s.Drops) > 0 {
		t.Errorf("status %+v, want %s with overhead %d", s, a.at(host), overhead)
	}
}
