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
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/sockbuf"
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

func TestPortIsNotShared(t *testing.T) {
	a := newAgent(t, addrA, "127.0.0.1:0")
	a.add(addrB, "", testKey)
	if _, err := open(t, a.at("127.0.0.1")); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "choose another") {
		t.Errorf("a second carrier got %v", err)
	}
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := open(t, a.at("127.0.0.1")); err != nil {
		t.Errorf("after Close: %v", err)
	}
	if _, err := a.Add(Config{Address: addrC, Key: testKey}, addrA); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Add after Close: %v", err)
	}
}

func TestBadConfig(t *testing.T) {
	a := newAgent(t, addrA, "127.0.0.1:0")
	for config, want := range map[Config]string{
		{Address: addrB}:                                 "only a peer with a key may dial in",
		{Address: addrB, Endpoint: "host"}:               "not HOST:PORT",
		{Address: addrB, Endpoint: "host:0"}:             "not HOST:PORT",
		{Address: addrB, Endpoint: "::1:5"}:              "not HOST:PORT",
		{Address: netip.IPv6Loopback(), Endpoint: "h:5"}: "IPv4 address",
	} {
		if _, err := a.Add(config, addrA); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", config, err, want)
		}
	}
	if s := a.add(addrB, "[::1]:5", nil).Status(); !strings.Contains(s.Cause, "listen on [::]") {
		t.Errorf("an endpoint of the other family gives %+v", s)
	}
}

func TestNameWhoseAnswerChanges(t *testing.T) {
	a, b := newAgent(t, addrA, "127.0.0.1:0"), newAgent(t, addrB, "127.0.0.2:0")
	var answer atomic.Pointer[netip.Addr]
	a.lookup = func(_ context.Context, host string) ([]netip.Addr, error) {
		if addr := answer.Load(); addr != nil && host == "b.test" {
			return []netip.Addr{netip.IPv6Loopback(), *addr}, nil
		}
		return nil, &net.DNSError{Err: "no such host", Name: host}
	}
	b.add(addrA, "", testKey)
	toB := a.add(addrB, b.at("b.test"), testKey)
	a.await(toB, func(s Status) bool { return strings.HasPrefix(s.Cause, "cannot look up b.test (no such host)") })
	answer.Store(new(netip.MustParseAddr("::ffff:127.0.0.2")))
	if s := a.await(toB, connected); s.Remote != b.Addr() {
		t.Errorf("connected to %v", s.Remote)
	}
}

func TestSlowLookupHoldsUpNeitherAddNorClose(t *testing.T) {
	a := newAgent(t, addrA, "127.0.0.1:0")
	var ended error
	a.lookup = func(ctx context.Context, _ string) ([]netip.Addr, error) {
		<-ctx.Done()
		ended = ctx.Err()
		return nil, ended
	}
	p := a.add(addrB, "b.test:1190", nil)
	if s := p.Status(); s.Cause != "looking up b.test:1190" || s.Overhead != 48 || write(p, Hello, stPacket(0, "")) != 1 {
		t.Errorf("status %+v, or a packet went nowhere uncounted", s)
	}
	if _ = a.Close(); !errors.Is(ended, context.Canceled) {
		t.Errorf("the lookup ended with %v", ended)
	}
}

func TestDataFloodLeavesRoomForControl(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		a, b := newAgent(t, addrA, "127.0.0.1:0"), newAgent(t, addrB, "127.0.0.1:0")
		toB, _ := pair(a, b, "127.0.0.1", key)
		for range 4 * sockbuf.Size / 60000 {
			write(toB, Data, stPacket(7, string(make([]byte, 60000))))
		}
		write(toB, Hello, stPacket(0, "hello"))
		if b.expect(b.control, stPacket(0, "hello")); b.Drops()["overrun"] == 0 {
			t.Errorf("drops %v, want overruns of the data that nobody reads", b.Drops())
		}
	})
}

func TestPeersComeAndGoUnderTraffic(t *testing.T) {
	a, b := newAgent(t, addrA, "127.0.0.1:0"), newAgent(t, addrB, "127.0.0.1:0").readData()
	toB, _ := pair(a, b, "127.0.0.1", testKey)
	for range 20 {
		old := toB
		var writers sync.WaitGroup
		for range 3 {
			writers.Go(func() { write(old, Control, stPacket(0, "racing")) })
		}
		toB = a.add(addrB, b.at("127.0.0.1"), testKey)
		old.Close()
		writers.Wait()
		if write(old, Data, stPacket(7, "closed")) != 1 {
			t.Fatal("a write to a closed peer did not count as a failure")
		}
		a.await(toB, connected)
		write(toB, Data, stPacket(7, "new"))
		b.expect(b.data, stPacket(7, "new"))
	}
}
