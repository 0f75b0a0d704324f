package test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/ipv4"
)

// contender is a stream from O to T that has been accepted, and sends nothing.
type contender struct{ sender, receiver *process }

func (b *bed) contend(sap int, flags string) contender {
	receiver := b.Host("T").StartTarget("--sap", fmt.Sprint(sap), viewURL)
	sender, _ := b.pipeTo(b.Host("O"), strings.Fields(fmt.Sprintf("--to 10.0.2.2:%d --size 1000 %s", sap, flags))...)
	sender.Await("accepted")
	return contender{sender, receiver}
}

func (b *bed) newGroup(h *host) string { return strings.TrimSpace(run(h, "stctl group").Expect(0)) }

func TestAHigherPrecedenceTakesTheLinkUntilItEnds(t *testing.T) {
	b := newBed(t)
	o, r, _ := b.throughRouter()
	low := b.contend(1, "--rate 6M --precedence 1 --retry")
	run(o, "st-origin --to 10.0.2.2:9 --rate 7M --precedence 1 /dev/null").Expect(1, "CantGetResrc")

	high := b.contend(2, "--rate 7M --precedence 2")
	high.receiver.Await("precedence 2")
	low.sender.Await("10.0.2.2:1 preempted: StreamPreempted (a stream of higher precedence took its capacity), from agent 10.0.1.2: " +
		"its hop to 10.0.2.2 went to a stream above precedence 1")
	low.receiver.Await("suspended: StreamPreempted")
	b.awaitReserved(r, "to-T", 7e6)
	run(r, "stctl streams").Expect(0, "7 Mbit/s in 1000-byte packets, precedence 2")

	high.sender.Stop(syscall.SIGINT, 1)
	low.receiver.Await("resumed: 6 Mbit/s")
	b.awaitReserved(r, "to-T", 6e6)
}

func TestAStreamThatAllowsLessIsSqueezedAndNotified(t *testing.T) {
	b := newBed(t)
	o, _, _ := b.throughRouter()
	low := b.contend(1, "--rate 8M --min-rate 1M")
	b.contend(2, "--rate 7M --precedence 1")
	low.sender.Await("10.0.2.2:1 notified: now 2.295 Mbit/s in packets of up to 1000 bytes, after StreamPreempted")
	run(o, "stctl streams").Expect(0, "10.0.2.2:1 accepted at 2.295 Mbit/s")
}

func TestAPrecedenceThatALinkForbidsIsExplained(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R")
	startAgents("max-precedence=3", hosts...)
	run(hosts[0], "st-origin --to 10.0.1.2:7 --rate 1M --precedence 4 /dev/null").
		Expect(1, `from agent 10.0.1.2, saying "the link's max-precedence is 3": lower --precedence`)
}

func TestStreamsOfAGroupShareOneReservation(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	group := b.newGroup(target)
	b.contend(1, "--rate 8M --share "+group).receiver.Await("sharing with group " + group)
	b.contend(2, "--rate 6M --share "+group)
	b.awaitReserved(r, "to-T", 8e6)
	run(r, "stctl streams").Expect(0, "8.176 Mbit/s reserved (shared)")

	b.RandomFile("file", 200_000)
	receiver := target.StartTarget("--sap", "3", "--once", "copy")
	run(o, "st-origin --to 10.0.2.2:3 --rate 8M --size 1000 file --share", b.newGroup(target)).Expect(1, "CantGetResrc")
	run(o, "st-origin --to 10.0.2.2:3 --rate 8M --size 1000 file --share", group).Expect(0)
	receiver.Expect(0)
	b.SameFiles("file", "copy")
}

func TestStreamsOfAGroupArePreemptedTogether(t *testing.T) {
	b := newBed(t)
	o, r, _ := b.throughRouter()
	group := b.newGroup(o)
	// The newest stream goes first, and would alone make enough room.
	audio := b.contend(1, "--rate 1M --together "+group)
	bystander := b.contend(2, "--rate 2M")
	video := b.contend(3, "--rate 5M --together "+group)
	video.receiver.Await("together with group " + group)
	b.contend(4, "--rate 4M --precedence 1")
	video.sender.Expect(1, "preempted: StreamPreempted")
	audio.sender.Expect(1, "preempted: StreamPreempted")
	if b.awaitReserved(r, "to-T", 6e6); bystander.sender.Exited() {
		t.Errorf("a stream outside the group went too:\n%s", bystander.sender.Output())
	}
}

func TestAFeedOverItsRateLosesItsLowPriorityFirst(t *testing.T) {
	b := newBed(t)
	o, _, target := b.throughRouter()
	receiver := target.StartTarget("--sap", "7", "--once", "copy")
	// The burst is ten packets at priority 0 and twenty at 7, and one more is earned in 80 s.
	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 100 --size 1000 --burst 10420 --priority tos", feedURL)
	sender.Await("accepted")
	in := ipv4.NewPacketConn(b.udp(o, 0))
	for i := range 40 {
		// Every fourth is urgent.
		b.Must(in.SetTOS(map[bool]int{true: 7 << 5}[i%4 == 3]))
		must(in.WriteTo(make([]byte, 1000), nil, loopback(feedPort)))
	}
	b.Eventually("all are counted", func() bool {
		s := b.streams(o)[0]
		return s.Packets+s.Drops["over_rate"] == 40
	})
	sender.Stop(syscall.SIGINT, 1, "over the reserved rate")
	receiver.Expect(1, "priorities: 8 packets at 0, 10 packets at 7")
}
