package test

import (
	"os"
	"syscall"
	"testing"
)

func TestFilesCrossBothWaysAndEachTargetsReplyIsKeptApart(t *testing.T) {
	b := newBed(t)
	origin, first, _, targets := b.tree()
	startAgents("rate=100M,encap=native", b.Hosts...)
	b.RandomFile("file", 300_000)
	// The replies outlast the file, and differ from each other.
	b.RandomFile("long", 1_000_000)
	b.Must(os.WriteFile(b.Path("short"), []byte("thanks"), 0o600))
	talker := targets[0].StartTarget("--sap", "7", "--reply", "long", "T1")
	brief := targets[1].StartTarget("--sap", "7", "--once", "--reply", "short", "T2")
	mute := targets[2].StartTarget("--sap", "7", "--once", "T3")

	sender, pipe := b.pipeTo(origin, "--to", "10.0.3.2:7", "--to", "10.0.4.2:7", "--to", "10.0.5.2:7",
		"--rate", "20M", "--size", "1000", "--duplex", "4M", "--replies", "from-{target}")
	b.awaitStream(origin, 3)
	b.awaitReserved(first, "to-O", 3*4e6)
	run(first, "stctl streams").Expect(0, "10.0.4.2:7 accepted, 4 Mbit/s back")
	must(pipe.Write(must(os.ReadFile(b.Path("file")))))
	b.Must(pipe.Close())
	sender.Expect(0, "1000 bytes, 4 Mbit/s back", "received 1000000 bytes in 1000 packets from 10.0.3.2:7",
		"received 6 bytes in 1 packet from 10.0.4.2:7", "received 0 bytes in 0 packets from 10.0.5.2:7")
	brief.Expect(0, "replied with 6 bytes in 1 packet: all arrived")
	mute.Expect(0)
	talker.Await("complete")
	b.SameFiles("file", "T1", "T2", "T3")
	b.SameFiles("long", "from-10.0.3.2:7")
	b.SameFiles("short", "from-10.0.4.2:7")

	// Each stream gets the file from its start.
	run(origin, "st-origin --to 10.0.3.2:7 --rate 1M --duplex 40M --replies again /dev/null").Expect(0)
	b.SameFiles("long", "again")
	run(origin, "st-origin --to 10.0.3.2:7 --rate 1M /dev/null").Expect(0)
	talker.Await("the stream is one-way")
	talker.Stop(syscall.SIGTERM, 0)
	b.awaitEmpty()
}

func TestAReplyThatIsCutShortOrHasNoRoomIsReported(t *testing.T) {
	b := newBed(t)
	o, _, target := b.throughRouter()
	b.RandomFile("long", 1_000_000)
	receiver := target.StartTarget("--sap", "7", "--once", "--reply", "long", "copy")
	run(o, "st-origin --to 10.0.2.2:7 --rate 1M --duplex 20M /dev/null").Expect(1, "no room for the reverse stream", "lower --duplex")

	sender := run(o, "st-origin --to 10.0.2.2:7 --rate 1M --duplex 64k --replies part", feedURL)
	sender.Await("accepted")
	b.Eventually("the reply begins", func() bool { return b.fileSize("part") > 0 })
	sender.Stop(syscall.SIGINT, 0)
	receiver.Expect(1, "incomplete: the stream ended before all 1000000 bytes were sent")

	target.StartTarget("--sap", "7", "--reply", "long", "copy")
	run(o, "st-origin --to 10.0.2.2:7 --rate 1M --duplex 1M --replies /dev/full", feedURL).Expect(1, "the reply of 10.0.2.2:7", "no space left")
	b.awaitEmpty()
}

func TestLiveFeedsFlowBothWaysThroughARepair(t *testing.T) {
	d := newBed(t).diamond()
	d.connect(1, 2, 3, 4, 5)
	startAgents("rate=100M", d.agents()...)
	there, back := d.t1.Viewer(viewPort), d.o.Viewer(viewPort)
	receiver := d.t1.StartTarget("--sap", "7", "--once", "--reply", feedURL, viewURL)
	sender := run(d.o, "st-origin --rate 8M --duplex 8M --replies "+viewURL+" --to "+t1Address+":7", feedURL)
	sender.Await("accepted")
	out, home := d.o.Feed(feedPort), d.t1.Feed(feedPort)
	there.AwaitFlow(out)
	back.AwaitFlow(home)

	d.setCarrier(2, false)
	receiver.Await("resumed")
	there.AwaitFlow(out)
	back.AwaitFlow(home)
	there.Finish(out)
	back.Finish(home)
	if got := d.link(d.r2, "to-O").Reserved; got < 8e6 {
		t.Errorf("the new way back has %v reserved", got)
	}
}

func TestLossesOnTheWayBackAreShownWithTheirStream(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("O", "T")
	startAgents("", hosts...)
	hosts[1].StartTarget("--sap", "7", "--reply", feedURL)
	b.pipeTo(hosts[0], "--to", "10.0.1.2:7", "--rate", "1M", "--duplex", "8k", "--replies", os.DevNull)
	b.awaitStream(hosts[0], 1)
	hosts[1].Feed(feedPort)
	b.Eventually("T counts them", func() bool { return b.streams(hosts[1])[0].Drops["reverse_over_rate"] > 0 })
}
