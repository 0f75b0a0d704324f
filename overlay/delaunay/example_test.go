package delaunay_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/delaunay"
)

// Three members stand in a line, so the one in the middle relays between the others.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	server, err := delaunay.Serve(delaunay.ServerConfig{Listen: netip.MustParseAddrPort("127.0.0.1:0"), Names: []string{"demo"}})
	check(err)
	defer func() { check(server.Close()) }()

	var members []overlay.Member
	for _, x := range []uint32{100, 200, 300} {
		m, err := delaunay.New(delaunay.Config{Name: "demo", Servers: []string{server.Endpoint().String()}, At: delaunay.Point{X: x, Y: 50}})
		check(err)
		check(m.Join(ctx))
		defer func() { check(m.Leave(ctx)) }()
		members = append(members, m)
	}

	// Join does not wait for the others, and a multicast reaches only those already linked.
	left, middle, right := members[0], members[1], members[2]
	for tick := time.Tick(10 * time.Millisecond); !follows(left, middle) || !follows(right, middle) || len(middle.Neighbors()) < 2; <-tick {
		check(ctx.Err())
	}

	check(left.Multicast([]byte("hello")))
	for _, m := range members[1:] {
		messages, err := m.Receive(ctx)
		check(err)
		fmt.Printf("%s got %q from %s\n", m.Status().Address, messages[0].Payload, messages[0].From)
	}
	// Output:
	// 200,50 got "hello" from 100,50
	// 300,50 got "hello" from 100,50
}

// follows reports whether next is the only neighbor of m.
func follows(m, next overlay.Member) bool {
	neighbors := m.Neighbors()
	return len(neighbors) == 1 && neighbors[0].Address == next.Status().Address
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
