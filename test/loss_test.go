package test

import (
	"strconv"
	"testing"
)

func TestStreamsComeAndGoWithAFifthOfControlPacketsLost(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	origin, router, target := b.Host("O"), b.Host("R"), b.Host("T")
	// Control packets have HID 0. Counting, unlike chance, never takes every
	// retransmission of one request, after which an agent would rightly give up.
	const everyFifthControlPacket = "ip protocol 5 @nh,192,16 0 numgen inc mod 5 0"
	counters := []func() int{
		b.firewall(b.WireThroughSwitch(1, origin, router), "bridge", everyFifthControlPacket),
		b.firewall(b.WireThroughSwitch(2, router, target), "bridge", everyFifthControlPacket),
	}
	origin.Via("10.0.1.2", 0, "default")
	startAgents("rate=100M,encap=ip", origin, router, target)
	b.RandomFile("file", 20_000)

	const streams = 10
	var commands []*process
	var copies []string
	for i := range streams {
		sap := strconv.Itoa(i + 1)
		copies = append(copies, "copy"+sap)
		commands = append(commands, target.StartTarget("--sap", sap, "--once", copies[i]),
			origin.Run("st-origin", "--to", "10.0.2.2:"+sap, "--rate", "1M", "--recovery", "30s", "file"))
	}
	for _, command := range commands {
		command.Expect(0)
	}
	b.SameFiles("file", copies...)
	b.awaitEmpty()
	for i, dropped := range counters {
		// A stream's life takes at least six control packets on each wire.
		if n := dropped(); n < streams*6/5 {
			t.Errorf("wire %d lost only %d packets", i+1, n)
		}
	}
}
