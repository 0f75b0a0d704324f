package hypercube_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/hypercube"
)

// Two members on one host find each other, and one multicasts.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	config := hypercube.Config{
		Name:      fmt.Sprint("example-", os.Getpid()),
		Listen:    netip.MustParseAddrPort("127.0.0.1:0"),
		Heartbeat: 50 * time.Millisecond,
	}
	join := func() overlay.Member {
		member, err := hypercube.New(config)
		if err == nil {
			err = member.Join(ctx)
		}
		if err != nil {
			log.Fatal(err)
		}
		return member
	}
	sender, receiver := join(), join()

	// The first member is stable alone, so wait for it to have company too.
	ready := func(m overlay.Member) bool { return m.Status().State == overlay.Stable && len(m.Neighbors()) > 0 }
	for poll := time.Tick(config.Heartbeat); ctx.Err() == nil && (!ready(sender) || !ready(receiver)); {
		<-poll
	}

	if err := sender.Multicast([]byte("hello")); err != nil {
		log.Fatal(err)
	}
	messages, err := receiver.Receive(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", messages[0].Payload)

	for _, member := range []overlay.Member{sender, receiver} {
		if err := member.Leave(ctx); err != nil {
			log.Fatal(err)
		}
	}
	// Output: hello
}
