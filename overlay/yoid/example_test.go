package yoid_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/yoid"
)

// A rendezvous and two members on one host. The second sends a frame by stream.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	local := netip.MustParseAddrPort("127.0.0.1:0")
	server, err := yoid.Serve(ctx, yoid.ServerConfig{Host: "127.0.0.1", Listen: local.Addr(), Names: []string{"chat"}})
	check(err)

	join := func() *yoid.Member {
		m, err := yoid.New(yoid.Config{Rendezvous: server.Endpoint().String(), Name: "chat", Listen: local, NoCluster: true})
		check(err)
		check(m.Join(ctx))
		for m.Status().State != overlay.Stable {
			check(ctx.Err())
			time.Sleep(time.Millisecond)
		}
		return m
	}
	first, second := join(), join()

	check(second.Send(ctx, yoid.Frame{Mode: yoid.Multicast, Stream: true, Payload: []byte("hello")}))
	messages, err := first.Receive(ctx)
	check(err)
	fmt.Printf("%s from its %s\n", messages[0].Payload, first.Neighbors()[0].Role)

	check(second.Leave(ctx))
	check(first.Leave(ctx))
	check(server.Close())
	// Output: hello from its child
}
