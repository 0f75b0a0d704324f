package test

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

const (
	// streamLife is the mean. Each way has streamsPerWay streams at a time.
	streamLife    = 600 * time.Millisecond
	streamsPerWay = 2
	packetGap     = 100 * time.Millisecond
)

var soakWays = [...]struct{ name, target, over string }{
	{"by R", "10.0.2.2:7", ""},
	{"by V", "10.0.4.2:7", ""},
	{"to the UDP peer", "10.0.5.2:7", ""},
	{"over Delaunay", "10.0.9.2:7", "delaunay"},
	{"over Yoid", "10.0.9.2:7", "yoid"},
	{"over the hypercube", "10.0.9.2:7", "hypercube"},
}

// churn opens and ends streams without pause. Faults are meant to break them,
// so it counts what works and ignores what fails.
type churn struct {
	ways    [len(soakWays)]struct{ opened, delivered, packets atomic.Int64 }
	resumed atomic.Int64
}

func (c *churn) start(ctx context.Context, origin *host) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var senders sync.WaitGroup
	for way := range soakWays {
		for range streamsPerWay {
			senders.Go(func() {
				for ctx.Err() == nil {
					c.send(ctx, origin, way, streamLife/2+rand.N(streamLife))
				}
			})
		}
	}
	// This one lives long enough to be repaired, whichever router fails.
	senders.Go(func() {
		for way := 0; ctx.Err() == nil; way = 1 - way {
			c.send(ctx, origin, way, 10*time.Second)
		}
	})
	return func() {
		cancel()
		senders.Wait()
	}
}

// send runs one stream, whose packets name their way. One in four is abandoned, not closed.
func (c *churn) send(ctx context.Context, origin *host, way int, life time.Duration) {
	living, cancel := context.WithTimeout(ctx, life)
	defer cancel()
	options := client.Options{
		Targets: []client.Target{must(client.ParseTarget(soakWays[way].target))}, Over: soakWays[way].over,
		Request: flowspec.Request{Rate: 64_000, Size: 160, Recovery: 500 * time.Millisecond},
	}
	if options.Over == "" && rand.N(4) == 0 {
		options.Reverse = &options.Request
	}
	stream, err := origin.Open(living, options)
	if err != nil {
		<-living.Done()
		return
	}
	defer stream.Abort()
	c.ways[way].opened.Add(1)
	for tick := time.Tick(packetGap); living.Err() == nil; {
		select {
		case <-tick:
			_ = stream.Send(ctx, []byte{byte(way)})
		case <-living.Done():
		}
	}
	if rand.N(4) > 0 {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = stream.Close(closing)
	}
}

func (c *churn) serve(b *bed, targets ...*host) {
	for _, h := range targets {
		listener := must(h.Client.Listen(b.ctx, client.ListenOptions{SAP: 7}))
		b.t.Cleanup(listener.Close)
		go func() {
			for {
				offer, err := listener.Next(b.ctx)
				if err != nil {
					return
				}
				go c.receive(b.ctx, offer)
			}
		}()
	}
}

func (c *churn) receive(ctx context.Context, offer *client.Offer) {
	receiver, err := offer.Accept(ctx, client.AcceptOptions{})
	if err != nil {
		return
	}
	defer receiver.Abort()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go c.countRepairs(ctx, receiver)
	for first := true; ; first = false {
		p, err := receiver.Receive(ctx)
		if err != nil {
			return
		}
		way := &c.ways[p.Payload[0]]
		if way.packets.Add(1); first {
			way.delivered.Add(1)
		}
	}
}

func (c *churn) countRepairs(ctx context.Context, receiver *client.Receiver) {
	for {
		event, err := receiver.Event(ctx)
		if err != nil {
			return
		}
		if event.Kind == client.Resumed {
			c.resumed.Add(1)
		}
	}
}
