package test

import (
	"bytes"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// record starts a capture program that writes to its standard output, which
// works whichever user it turns into.
func (b *bed) record(h *host, file, line, ready string) *process {
	words := strings.Fields(line)
	cmd := h.Command(labtest.NeedProgram(b.t, words[0]), words[1:]...)
	out := must(os.Create(b.Path(file)))
	cmd.Stdout = out
	p := h.Launch(cmd)
	b.Must(out.Close())
	p.Await(ready)
	return p
}

func (b *bed) tcpdump(h *host, file, flags string) *process {
	return b.record(h, file, "tcpdump -Z root --immediate-mode -U -w - "+flags, "listening on")
}

// awaitDecoded waits until a growing capture has the last of texts, and then wants all of them.
func (b *bed) awaitDecoded(h *host, file string, texts ...string) string {
	b.Eventually(file+" has "+texts[len(texts)-1], func() bool {
		out, _ := h.Command("stctl", "decode", file).Output()
		return bytes.Contains(out, []byte(texts[len(texts)-1]))
	})
	return run(h, "stctl decode", file).Expect(0, texts...)
}

func TestDecodeReadsWhatTheCaptureToolsWrite(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	editcap := labtest.NeedProgram(t, "editcap")
	hosts := b.chain("O", "R", "T")
	o, r, target := hosts[0], hosts[1], hosts[2]
	captures := []*process{
		b.tcpdump(r, "ethernet", "-i to-O ip[0] >> 4 == 5 or ip proto 5"),
		b.tcpdump(r, "cooked", "-i any -y LINUX_SLL"),
		b.tcpdump(r, "cooked2", "-i any -y LINUX_SLL2 --time-stamp-precision nano"),
		b.record(r, "both", "dumpcap -q -i to-O -i to-T -w -", "File: "),
	}
	startAgents("encap=native", o)
	start(r, "--link to-O,encap=native --link to-T,encap=ip")
	startAgents("encap=ip", target)
	b.RandomFile("file", 2500)
	receiver := target.StartTarget("--sap", "7", "--once", "copy")
	run(o, "st-origin --to 10.0.2.2:7 --to 10.0.2.2:8 --rate 1M --size 1000 file").Expect(1)
	receiver.Expect(0)

	exchange := []string{"CONNECT ref", "1 Mbit/s in 1000-byte packets, targets 10.0.2.2:7 10.0.2.2:8", "HID-APPROVE", "ACCEPT", "SAPUnknown", ", 500 bytes\n", "DISCONNECT"}
	b.awaitDecoded(r, "ethernet", exchange...)
	for _, file := range []string{"cooked", "cooked2", "both"} {
		b.awaitDecoded(r, file, append(exchange, " native ", "ip 10.0.2.1 > 10.0.2.2  DISCONNECT")...)
	}
	for _, p := range captures {
		p.Stop(syscall.SIGINT, 0)
	}
	for _, file := range []string{"cooked", "cooked2", "both"} {
		out := run(r, "stctl decode --no-data --no-hello --svg out.svg", file).Expect(0, "drew ")
		svg := string(must(os.ReadFile(b.Path("out.svg"))))
		if strings.Contains(out, "HELLO") || strings.Contains(out, "data HID") || strings.Count(svg, `rx="4"`) != 4 || !strings.Contains(svg, ">10.0.1.2</text>") {
			t.Errorf("%s should show four addresses, and no HELLO or data:\n%s\n%s", file, out, svg)
		}
	}

	run(r, editcap+" -F pcap -C 14 -L -T rawip ethernet raw").Expect(0)
	run(r, "stctl decode raw").Expect(0, exchange...)
	run(r, editcap+" -s 64 ethernet short").Expect(0)
	run(r, "stctl decode short").Expect(0, "CONNECT ref", ", 1000 bytes\n", "capture with -s 0")
	run(r, editcap+" -T ieee-802-11 ethernet radio").Expect(0)
	run(r, "stctl decode radio").Expect(1, "link type 105 cannot be decoded")
	whole := must(os.ReadFile(b.Path("ethernet")))
	piped := r.Command("stctl", "decode", "-", "--json")
	piped.Stdin = bytes.NewReader(whole[:len(whole)-3])
	r.Launch(piped).Expect(0, `"message":"CONNECT"`, "the last record is incomplete")
	run(r, "stctl decode file").Expect(1, "file: not a pcap")
	run(r, "stctl decode ethernet --svg ./ethernet").Expect(2, "would overwrite the capture")
	run(r, "stctl decode ethernet --udp-port 70000").Expect(2, "from 1 to 65535")
	run(r, "stctl decode ethernet --svg missing/out.svg").Expect(1, "--svg: stat missing: no such file")
	run(r, "stctl decode").Expect(2, "one capture file")
}

func TestDecodeFollowsALiveCaptureOfUDPPeers(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	o, r, target := hosts[0], hosts[1], hosts[2]
	read, write, err := os.Pipe()
	b.Must(err)
	dump, decode := r.Command(labtest.NeedProgram(t, "tcpdump"), strings.Fields("-Z root --immediate-mode -U -w - -i any")...), r.Command("stctl", "decode", "--svg", "out.svg", "-")
	dump.Stdout, decode.Stdin = write, read
	r.Launch(dump).Await("listening on")
	decoder := r.Launch(decode)
	b.Must(read.Close())
	b.Must(write.Close())

	run(r, "stctl keygen key").Expect(0)
	start(r, "--listen-udp :4100 --peer 10.0.1.1,endpoint=10.0.1.1:4100 --peer 10.0.2.2,key-file=key")
	start(o, "--listen-udp :4100 --peer 10.0.1.2,endpoint=10.0.1.2:4100,route=10.0.2.0/24")
	start(target, "--peer 10.0.2.1,endpoint=10.0.2.1:4100,key-file=key")
	decoder.Await("sealed note (encrypted)")
	b.RandomFile("file", 500)
	target.StartTarget("--sap", "7", "--once", "copy")
	run(o, "st-origin --to 10.0.2.2:7 --rate 1M --retry file").Expect(0)
	decoder.Await("DISCONNECT")
	decoder.Await("sealed data (encrypted), 536 bytes")
	decoder.Stop(syscall.SIGINT, 0, "greeting", "initiation (encrypted)", "response (encrypted)", "sealed control (encrypted)",
		"udp 10.0.1.1:4100 > 10.0.1.2:4100  CONNECT", ", 500 bytes\n", "drew ")
}

func TestDecodeFindsAnOverlaysSCMP(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "delaunay", 2).start()
	s.tcpdump(s.members[0], "capture", "-i any")
	run(s.members[0], "st-origin --to 10.0.1.2:7 --rate 1M /dev/null").Expect(1)
	if out := s.awaitDecoded(s.members[0], "capture", " overlay 10.0.1.1:", "CONNECT", "SAPUnknown"); strings.Contains(out, "malformed") {
		t.Errorf("the overlay's own protocol was taken for ST:\n%s", out)
	}
}
