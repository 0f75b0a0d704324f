package test

import (
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// The method is described in docs/performance.md.

// crossing is one way to get a program's datagrams from one host to programs on others.
type crossing struct {
	*bed
	name    string
	sender  *ipv4.PacketConn
	batch   []ipv4.Message
	arrived []atomic.Int64
	// timed is set while delays are measured.
	timed atomic.Pointer[meter]
}

// newCrossing calls carry to start what runs between the programs. That returns
// where to send, and where to receive.
func newCrossing(t testing.TB, name string, size int, carry func(b *bed, origin, target *host) (in, out *net.UDPAddr)) *crossing {
	b := newBed(t)
	hosts := b.chain("O", "T")
	in, out := carry(b, hosts[0], hosts[1])
	return b.crossing(name, size, in, out, hosts[0], hosts[1])
}

func (b *bed) crossing(name string, size int, in, out *net.UDPAddr, origin *host, targets ...*host) *crossing {
	c := &crossing{bed: b, name: name, sender: ipv4.NewPacketConn(b.socket(origin, nil)), batch: batchOf(size, in), arrived: make([]atomic.Int64, len(targets))}
	for i, target := range targets {
		receiver, arrivals := ipv4.NewPacketConn(c.socket(target, out)), batchOf(size, nil)
		go func() {
			for {
				n, err := receiver.ReadBatch(arrivals, 0)
				if err != nil {
					return
				}
				if c.arrived[i].Add(int64(n)); c.timed.Load() != nil {
					c.timed.Load().record(arrivals[:n], time.Since(clockStart))
				}
			}
		}()
	}
	c.Eventually(name+" carries datagrams", func() bool {
		c.offer(100, 20*time.Millisecond)
		return c.received() > 0
	})
	return c
}

func batchOf(size int, to net.Addr) (batch []ipv4.Message) {
	for range generatorBatch {
		batch = append(batch, ipv4.Message{Addr: to, Buffers: [][]byte{make([]byte, size)}})
	}
	return batch
}

// received is the mean over the receivers.
func (c *crossing) received() (count int64) {
	for i := range c.arrived {
		count += c.arrived[i].Load()
	}
	return count / int64(len(c.arrived))
}

func (c *crossing) offer(perSecond float64, lasts time.Duration) {
	for started, sent := time.Now(), 0; time.Since(started) < lasts; {
		due := min(len(c.batch), int(time.Since(started).Seconds()*perSecond)-sent)
		if due <= 0 {
			time.Sleep(100 * time.Microsecond)
			continue
		}
		for i := range due {
			stamp(c.batch[i].Buffers[0], sent+i)
		}
		// Whatever is refused shows as lost.
		_, _ = c.sender.WriteBatch(c.batch[:due], 0)
		sent += due
	}
}

// delivered is how many datagrams arrive each second while so many are offered.
func (c *crossing) delivered(offered float64) float64 {
	c.offer(offered, 300*time.Millisecond)
	before, started := c.received(), time.Now()
	c.offer(offered, 600*time.Millisecond)
	rate := float64(c.received()-before) / time.Since(started).Seconds()
	c.drain()
	return rate
}

// drain outlasts SRT's buffering.
func (c *crossing) drain() {
	for count := int64(-1); count != c.received(); time.Sleep(200 * time.Millisecond) {
		count = c.received()
	}
}

// bestLoad is the offer of which most arrives. A flood would be unfair to a relay that chokes on it.
func (c *crossing) bestLoad(least float64) (load float64) {
	for offered, best := least, 0.0; offered < 3e6; offered *= 1.25 {
		rate := c.delivered(offered)
		if rate > best {
			load, best = offered, rate
		}
		if rate < 0.7*offered {
			break
		}
	}
	return load
}

func (c *crossing) delays() reading {
	m := &meter{}
	c.timed.Store(m)
	c.offer(1000, 2*time.Second)
	c.drain()
	return m.read()
}

func byGateway(size int, key string) func(*bed, *host, *host) (in, out *net.UDPAddr) {
	return func(b *bed, origin, target *host) (in, out *net.UDPAddr) {
		run(origin, "stctl keygen key").Expect(0)
		start(target, "--listen-udp 0.0.0.0:1190 --import "+channel+" --peer 10.0.1.1,endpoint=10.0.1.1:1190"+key)
		start(origin, fmt.Sprintf("--listen-udp 0.0.0.0:1190 --export %s,rate=100G,size=%d,recovery=60s,to=10.0.1.2 --peer 10.0.1.2,endpoint=10.0.1.2:1190%s", channel, size, key))
		b.awaitServed(origin, channel, 1)
		return channelAt, channelAt
	}
}

func bySocat(b *bed, origin, target *host) (in, out *net.UDPAddr) {
	const listen = " -u UDP4-RECV:5000,rcvbuf=4194304 "
	run(target, labtest.NeedProgram(b.t, "socat")+listen+"UDP4-SENDTO:127.0.0.1:6000")
	run(origin, "socat"+listen+"UDP4-SENDTO:10.0.1.2:5000")
	return loopback(5000), loopback(6000)
}

func bySRT(secret string) func(*bed, *host, *host) (in, out *net.UDPAddr) {
	return func(b *bed, origin, target *host) (in, out *net.UDPAddr) {
		// Its default window and ceiling would hold it back before its speed does.
		options := "?maxbw=2500000000&fc=65536&rcvbuf=90000000&sndbuf=90000000" + secret
		run(target, labtest.NeedProgram(b.t, "srt-live-transmit")+" -q srt://:5000"+options+" udp://127.0.0.1:6000")
		run(origin, "srt-live-transmit -q udp://:5000?rcvbuf=4194304 srt://10.0.1.2:5000"+options)
		return loopback(5000), loopback(6000)
	}
}

// BenchmarkGateway prints the rows of its table in docs/performance.md.
func BenchmarkGateway(b *testing.B) {
	for _, size := range []int{160, videoSize} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			plain, keyed := newCrossing(b, "st2, plain", size, byGateway(size, "")), newCrossing(b, "st2, keyed", size, byGateway(size, ",key-file=key"))
			socat, srt := newCrossing(b, "socat", size, bySocat), newCrossing(b, "srt-live-transmit", size, bySRT(""))
			secretSRT := newCrossing(b, "srt-live-transmit, passphrase", size, bySRT("&passphrase=sixteen-letters!&pbkeylen=32"))
			all, loads, rates := []*crossing{plain, keyed, socat, srt, secretSRT}, map[*crossing]float64{}, map[*crossing][]float64{}
			delays := map[*crossing]reading{}
			for _, c := range all {
				delays[c] = c.delays()
				c.timed.Store(nil)
				loads[c] = c.bestLoad(16e3)
			}
			for range 3 {
				for _, c := range all {
					rates[c] = append(rates[c], c.delivered(loads[c]))
				}
			}
			for _, c := range all {
				fmt.Printf("| %s | %d | %.0f | %.2f | %d | %d |\n", c.name, size, median(rates[c])/1000, median(rates[c])/median(rates[socat]),
					delays[c].percentile(50).Microseconds(), delays[c].percentile(99).Microseconds())
			}
			for ours, others := range map[*crossing][]*crossing{plain: {socat, srt}, keyed: {socat, secretSRT}} {
				for _, other := range others {
					if median(rates[ours]) <= median(rates[other]) {
						b.Errorf("%s is not ahead of %s", ours.name, other.name)
					}
				}
			}
		})
	}
}
