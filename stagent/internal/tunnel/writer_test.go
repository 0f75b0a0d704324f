package tunnel

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/st2-net/st2/internal/keyfile"
)

func TestWriterKeepsOrderAndChangedHeads(t *testing.T) {
	a, b, c := newAgent(t, addrA, "127.0.0.1:0"), newAgent(t, addrB, "127.0.0.1:0").readData(), newAgent(t, addrC, "127.0.0.1:0").readData()
	toB, _ := pair(a, b, "127.0.0.1", testKey)
	toC, _ := pair(a, c, "127.0.0.1", nil)
	var w Writer
	var failures atomic.Uint64
	// This is enough to fill the buffer at several sizes, and few enough for a
	// socket buffer of the default size.
	const count = 150
	for i := range count {
		for _, p := range []*Peer{toB, toC} {
			head := w.Add(p, Data, stPacket(0, ""), fmt.Append(nil, i), &failures)
			be.PutUint16(head[hidOffset:], uint16(i+1))
		}
		if i == count/2 {
			w.Add(toB, Data, stPacket(1, ""), make([]byte, 1<<16), &failures)
		}
	}
	w.Flush()
	for i := range count {
		b.expect(b.data, stPacket(uint16(i+1), fmt.Sprint(i)))
		c.expect(c.data, stPacket(uint16(i+1), fmt.Sprint(i)))
	}
	if got := failures.Load(); got != 1 {
		t.Errorf("%d failures, want 1 for the packet too large for UDP", got)
	}
}

// relay returns a function that sends count packets and receives them.
func relay(t testing.TB, key *keyfile.Key, count, size int) func() {
	a, b := newAgent(t, addrA, "127.0.0.1:0"), newAgent(t, addrB, "127.0.0.1:0")
	toB, _ := pair(a, b, "127.0.0.1", key)
	var w Writer
	var failures atomic.Uint64
	head, body := stPacket(7, ""), make([]byte, size)
	return func() {
		for range count {
			w.Add(toB, Data, head, body, &failures)
		}
		w.Flush()
		for got := 0; got < count; {
			batch, err := b.Readers()[1].ReadBatch()
			if got += len(batch); err != nil || len(batch) == 0 {
				t.Fatal("packets were dropped", err)
			}
		}
	}
}

func TestPacketsAllocateNothing(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		if got := testing.AllocsPerRun(100, relay(t, key, 32, 1316)); got != 0 {
			t.Errorf("%v allocations per batch", got)
		}
	})
}

func BenchmarkLoopback(b *testing.B) {
	for _, key := range []*keyfile.Key{nil, testKey} {
		b.Run(fmt.Sprint("keyed=", key != nil), func(b *testing.B) {
			batch := relay(b, key, batchSize, 1316)
			for b.Loop() {
				batch()
			}
			b.ReportMetric(float64(b.N*batchSize)/b.Elapsed().Seconds(), "packets/s")
		})
	}
}
