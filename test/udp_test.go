package test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/stagent/status"
)

func TestAnMPEGTSFeedIsDecodedAtTwoTargets(t *testing.T) {
	b := newBed(t)
	labtest.NeedProgram(t, "ffmpeg")
	origin, _, _, targets := b.tree()
	startAgents("rate=20M", b.Hosts...)
	ffmpeg := func(h *host, args string) *process {
		return h.Run("ffmpeg", strings.Fields("-nostdin -v warning "+args)...)
	}
	ffmpeg(origin, "-f lavfi -i testsrc=size=640x360:rate=25 -t 5 -c:v mpeg2video -b:v 2M feed.ts").Expect(0)
	const frames = "-frames:v 75 -f framemd5 "
	ffmpeg(origin, "-i feed.ts "+frames+"sent").Expect(0)

	var players, receivers []*process
	for _, target := range targets[:2] {
		receivers = append(receivers, target.StartTarget("--sap", "7", "--once", "udp://127.0.0.1:6000"))
		player := ffmpeg(target, "-xerror -analyzeduration 500000 -i udp://127.0.0.1:6000?timeout=3000000 "+frames+target.Name)
		b.Eventually("ffmpeg listens", func() bool {
			return bytes.Contains(must(os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", player.Pid()))), []byte(":1770 "))
		})
		players = append(players, player)
	}
	sender := origin.Run("st-origin", "--to", "10.0.3.2:7", "--to", "10.0.4.2:7", "--rate", "6M", "udp://127.0.0.1:5000")
	b.awaitStream(origin, 2)
	// Left to itself, ffmpeg sends datagrams of 1472 bytes.
	ffmpeg(origin, "-re -i feed.ts -c copy -f mpegts udp://127.0.0.1:5000").Expect(0)
	sender.Stop(syscall.SIGINT, 0, "up to 1492 bytes")
	for i, player := range players {
		if complaints := player.Expect(0); complaints != "" {
			t.Errorf("the decoder said: %s", complaints)
		}
		receivers[i].Expect(0, "complete")
	}
	b.SameFiles("sent", "T1", "T2")
}

func TestDatagramsKeepTheirBoundsAndLargerOnesAreReported(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	b.Must(hosts[1].SetMTU("to-T", 1280))
	startAgents("encap=native", hosts...)
	in, out := b.udp(hosts[0], 0), b.udp(hosts[2], 6000)
	receiver := hosts[2].StartTarget("--sap", "7", "--once", "udp://127.0.0.1:6000")
	sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "1M", "udp://127.0.0.1:5000")
	sender.Await("up to 1272 bytes")
	b.Must(out.SetReadDeadline(time.Now().Add(time.Minute)))
	for _, size := range []int{1, 1273, 0, 1272, 8000, 33} {
		datagram, got := bytes.Repeat([]byte{byte(size)}, size), make([]byte, 9000)
		if must(in.WriteTo(datagram, loopback(5000))); size > 1272 {
			continue
		}
		if n := must(out.Read(got)); !bytes.Equal(got[:n], datagram) {
			t.Errorf("%d bytes were sent and %d arrived", size, n)
		}
	}
	sender.Stop(syscall.SIGTERM, 1, "a datagram of 1273 bytes, too big for the stream's 1272", "dropped 2 datagrams")
	receiver.Expect(0, "4 packets: complete")
}

func TestAFeedOverItsRateIsHeldToItAndReported(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("", hosts...)
	receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
	sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "8k", "--size", "1000", "--burst", "10420", "udp://127.0.0.1:5000")
	sender.Await("accepted")
	in, started := b.udp(hosts[0], 0), time.Now()
	for range 60 {
		must(in.WriteTo(make([]byte, 1000), loopback(5000)))
	}
	b.Eventually("all are counted", func() bool {
		s := b.streams(hosts[0])[0]
		return s.Packets+s.Drops["over_rate"] == 60
	})
	// The burst is ten packets, and one more is earned each second.
	passed := b.streams(hosts[0])[0].Packets
	if passed < 10 || passed > 10+uint64(time.Since(started).Seconds()) {
		t.Errorf("%d packets passed", passed)
	}
	sender.Await("over the reserved rate")
	sender.Stop(syscall.SIGINT, 1, fmt.Sprintf("dropped %d packets", 60-passed))
	receiver.Expect(1, fmt.Sprintf("(%d of 60 packets)", passed))
}

func TestAFeedThatCouldNotBeReadIsReportedAndOneFromBeforeSetupIsSkipped(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "T")
	startAgents("", hosts...)
	in := b.udp(hosts[0], 0)
	flood := func(count int) {
		for range count {
			must(in.WriteTo(make([]byte, 1316), loopback(5000)))
		}
	}
	receiver := hosts[1].StartTarget("--sap", "7", "--once", "copy")
	b.Must(receiver.Signal(syscall.SIGSTOP))
	sender := hosts[0].Run("st-origin", "--to", "10.0.1.2:7", "--rate", "4M", "udp://127.0.0.1:5000")
	b.Eventually("the offer is made", func() bool { return len(b.streams(hosts[1])) == 1 })
	flood(500)
	b.Must(receiver.Signal(syscall.SIGCONT))
	sender.Await("skipped")
	flood(10)
	sender.Stop(syscall.SIGINT, 0, "in 10 packets")
	receiver.Expect(0, "complete")

	hosts[1].StartTarget("--sap", "7", "--once", "copy")
	sender = hosts[0].Run("st-origin", "--to", "10.0.1.2:7", "--rate", "1G", "udp://127.0.0.1:5000")
	b.Eventually("the feed flows", func() bool {
		flood(1)
		return slices.ContainsFunc(b.streams(hosts[0]), func(s status.Stream) bool { return s.Packets > 0 })
	})
	b.Must(sender.Signal(syscall.SIGSTOP))
	flood(20_000)
	b.Must(sender.Signal(syscall.SIGCONT))
	sender.Stop(syscall.SIGINT, 1, "came faster than they could be read")
}
