package test

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// run starts a command line whose words have no spaces.
func run(h *host, line string, more ...string) *process {
	words := strings.Fields(line)
	return h.Run(words[0], append(words[1:], more...)...)
}

// throughRouter is O --- R --- T, with T at 10.0.2.2. Only the wire between R
// and T is short of room: it has 10 Mbit/s each way.
func (b *bed) throughRouter() (origin, router, target *host) {
	hosts := b.chain("O", "R", "T")
	startAgents("rate=100M,encap=native", hosts[0])
	hosts[1].StartAgent("--link", "to-O,rate=100M,encap=native", "--link", "to-T,rate=10M,encap=native")
	startAgents("rate=10M,encap=native", hosts[2])
	return hosts[0], hosts[1], hosts[2]
}

// awaitReserved waits until a link holds payload, in native packets of 1000 bytes.
func (b *bed) awaitReserved(h *host, link string, payload flowspec.Rate) {
	want := payload / 1000 * (1000 + 14 + scmp.HeaderLen)
	b.Eventually(fmt.Sprintf("%s reserves %v on %s", h.Name, want, link), func() bool { return b.link(h, link).Reserved == want })
}

func TestAFileFollowsAChangeOfRateAndSize(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	// At the first rate this would take a quarter of an hour.
	b.RandomFile("file", 1_000_000)
	receiver := target.StartTarget("--sap", "7", "--once", "copy")
	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 8k --size 100 file")
	name := b.awaitStream(o, 1).Name
	run(o, "stctl change --rate 8M --size 1000", name).Expect(0, "10.0.2.2:7 accepted: 8 Mbit/s in packets of up to 1000 bytes")
	sender.Expect(0, "changed: asking for 8 Mbit/s", "10.0.2.2:7 accepted: 8 Mbit/s")
	out := receiver.Expect(0, "changed: 8 Mbit/s in packets of up to 1000 bytes")
	if !regexp.MustCompile(`in 1\d\d\d packets: complete`).MatchString(out) {
		t.Errorf("the packets did not grow:\n%s", out)
	}
	b.SameFiles("file", "copy")
	b.awaitEmpty()
	run(r, "stctl change --rate 1M", name).Expect(1, "has no stream")
}

func TestAChangeMovesTheReservationAndBreaksOnlyIfToldTo(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	viewer := target.Viewer(viewPort)
	target.StartTarget("--sap", "7", viewURL)
	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 6M --size 1000 --burst 2000000", feedURL)
	name, feed := b.awaitStream(o, 1).Name, o.Feed(feedPort)
	viewer.AwaitFlow(feed)

	run(r, "stctl change --rate 4M", name).Expect(1, "change it at its origin")
	run(o, "stctl change --rate 4M --min-rate 5M", name).Expect(2, "above the rate")
	run(o, "stctl change --rate 4M --to 10.0.2.2:8", name).Expect(1, "10.0.2.2:8 is not a target")
	run(o, "stctl change --rate 5M --to 10.0.2.2:7", name).Expect(0, "accepted: 5 Mbit/s")
	sender.Await("changed for 10.0.2.2:7: asking for 5 Mbit/s")
	run(o, "stctl change --rate 4M --precedence 3", name).Expect(0, "accepted: 4 Mbit/s in packets of up to 1000 bytes, precedence 3")
	b.awaitReserved(r, "to-T", 4e6)
	run(o, "stctl change --rate 20M", name).Expect(1, "accepted: 9.295", "precedence 3", "1 target of 1 did not get what was asked")
	viewer.AwaitFlow(feed)
	if lost := viewer.Finish(feed); lost > 0 {
		t.Errorf("the changes cost %d datagrams", lost)
	}

	run(o, "stctl change --min-rate 20M", name).Expect(1, "refused: CantGetResrc")
	sender.Expect(1, "10.0.2.2:7 lost: CantGetResrc", "no target is left")
}

func TestAChangeKeepsTheSizeThatANarrowPathNeeded(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	b.Must(hosts[1].SetMTU("to-T", 1008))
	startAgents("encap=native", hosts...)
	receiver := hosts[2].StartTarget("--sap", "7", viewURL)
	sender := run(hosts[0], "st-origin --to 10.0.2.2:7 --rate 2M", feedURL)
	sender.Await("2 Mbit/s in packets of up to 1000 bytes")
	for _, rate := range []string{"4", "1"} {
		want := rate + " Mbit/s in packets of up to 1000 bytes"
		run(hosts[0], "stctl change --rate "+rate+"M", b.awaitStream(hosts[0], 1).Name).Expect(0, "accepted: "+want)
		receiver.Await("changed: " + want)
		sender.Await("changed: asking for " + want)
	}
	if strings.Contains(receiver.Output(), "suspended") {
		t.Errorf("a change broke the stream:\n%s", receiver.Output())
	}
}

func TestATargetAsksForAChangeAndTheOriginGrantsIt(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	receiver := target.StartTarget("--sap", "7", viewURL)
	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 2M --size 1000", feedURL)
	name := b.awaitStream(o, 1).Name
	run(target, "stctl change --rate 6M --to 10.0.2.2:7", name).Expect(1, "only the origin's agent")
	run(target, "stctl change --rate 6M", name).Expect(0, "asked the origin for 6 Mbit/s")
	grant := "stctl change " + name + " --rate 6M"
	sender.Await("10.0.2.2:7 asks for 6 Mbit/s in packets of up to 1000 bytes: to agree, run " + grant + " here")
	b.awaitReserved(r, "to-T", 2e6)
	run(o, grant).Expect(0)
	receiver.Await("changed: 6 Mbit/s")
	b.awaitReserved(r, "to-T", 6e6)
}

func TestAFeedMovesToAnotherHIDWithoutLoss(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	viewer := target.Viewer(viewPort)
	target.StartTarget("--sap", "7", viewURL)
	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 4M --burst 2000000", feedURL)
	name, feed := b.awaitStream(o, 1).Name, o.Feed(feedPort)
	viewer.AwaitFlow(feed)
	run(o, "stctl rehid", name).Expect(1, "no previous hop")

	old := b.awaitStream(r, 1)
	run(r, fmt.Sprint("stctl rehid --hid ", old.PreviousHop.HID), name).Expect(1, "is not free")
	chosen := max(4, old.PreviousHop.HID^0x1000)
	wire := b.capture(r, "to-O")
	run(r, fmt.Sprint("stctl rehid --hid ", chosen), name).Expect(0, fmt.Sprintln("now arrives with HID", chosen))
	wire.await("data with the chosen HID", func(f frame) bool { return f.Control == nil && f.Header.HID == chosen })

	out := run(target, "stctl rehid", name).Expect(0)
	b.Eventually("the router sends with the HID that was printed", func() bool {
		hid := b.awaitStream(r, 1).NextHops[0].HID
		return hid != old.NextHops[0].HID && strings.HasSuffix(out, fmt.Sprintln(" HID", hid))
	})
	viewer.AwaitFlow(feed)
	if lost := viewer.Finish(feed); lost > 0 {
		t.Errorf("%d datagrams were lost", lost)
	}
	sender.Stop(syscall.SIGINT, 0)
}
