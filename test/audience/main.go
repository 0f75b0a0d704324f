// Command audience accepts every stream on many SAPs, for the tests of scale.
// Each stream takes a descriptor at either end, and one process may not be
// allowed enough for both.
package main

import (
	"context"
	"flag"
	"log"
	"sync"

	"github.com/st2-net/st2/stagent/client"
)

func main() {
	saps := flag.Int("saps", 1, "listen on the SAPs from 1 to this")
	streams := flag.Int("streams", 1, "report when this many streams have each brought a packet")
	flag.Parse()
	ctx := context.Background()
	var served sync.WaitGroup
	served.Add(*streams)
	for sap := range *saps {
		listener, err := client.New("").Listen(ctx, client.ListenOptions{SAP: uint16(sap + 1)})
		check(err)
		go func() {
			for {
				offer, err := listener.Next(ctx)
				check(err)
				go receive(ctx, offer, served.Done)
			}
		}()
	}
	log.Print("listening")
	served.Wait()
	log.Print("all have received")
	select {}
}

// dials keeps within the backlog of the agent's socket.
var dials = make(chan struct{}, 256)

func receive(ctx context.Context, offer *client.Offer, served func()) {
	dials <- struct{}{}
	receiver, err := offer.Accept(ctx, client.AcceptOptions{})
	<-dials
	check(err)
	defer receiver.Abort()
	packet, err := receiver.Receive(ctx)
	check(err)
	if string(packet.Payload) != offer.Name {
		log.Fatalf("stream %s brought %q, not its own name", offer.Name, packet.Payload)
	}
	for served(); err == nil; {
		_, err = receiver.Receive(ctx)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
