// Command outside sends its second argument to the target in its first. It is
// built in a module of its own, as a user's program would be.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

func main() {
	if err := send(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func send(ctx context.Context, to, text string) error {
	target, err := client.ParseTarget(to)
	if err != nil {
		return err
	}
	stream, err := client.New(os.Getenv("ST_SOCKET")).Open(ctx, client.Options{
		Targets: []client.Target{target},
		Request: flowspec.Request{Rate: 64_000, Size: 160},
	})
	if err != nil {
		return err
	}
	defer stream.Abort()
	answer, err := stream.Event(ctx)
	if err != nil {
		return err
	}
	fmt.Println(answer)
	if err := stream.Send(ctx, []byte(text)); err != nil {
		return err
	}
	return stream.Close(ctx)
}
