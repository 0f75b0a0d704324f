package client_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent"
	"github.com/st2-net/st2/stagent/client"
)

// A stream from one program to another on the same host, through an embedded
// agent. With a running st-agent, client.New("") is all the set-up there is.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "example"))
	defer func() { _ = os.RemoveAll(dir) }()
	socket := filepath.Join(dir, "control.sock")
	defer must(stagent.Start(stagent.Config{Socket: socket})).Close(ctx)
	agent := client.New(socket)

	listener := must(agent.Listen(ctx, client.ListenOptions{SAP: 5004}))
	defer listener.Close()
	stream := must(agent.Open(ctx, client.Options{
		Targets: []client.Target{must(client.ParseTarget("127.0.0.1:5004"))},
		Request: flowspec.Request{Rate: 64_000, Size: 160},
	}))
	receiver := must(must(listener.Next(ctx)).Accept(ctx, client.AcceptOptions{}))
	defer func() { _ = receiver.Close(ctx) }()
	fmt.Println(must(stream.Event(ctx)))

	fmt.Println(stream.Send(ctx, []byte("hello")), stream.Close(ctx))
	fmt.Printf("%s\n", must(receiver.Receive(ctx)).Payload)
	_, err := receiver.Receive(ctx)
	fmt.Println(err)
	// Output:
	// accepted: 64 kbit/s in packets of up to 160 bytes
	// <nil> <nil>
	// hello
	// EOF
}
