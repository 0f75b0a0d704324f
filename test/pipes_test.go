package test

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestATricklingPipeIsNotHeldBack(t *testing.T) {
	b := newBed(t)
	h := b.Host("H")
	h.StartAgent()
	h.StartTarget("--sap", "7", "out")
	_, pipe := b.pipeTo(h, "--to", "127.0.0.1:7", "--rate", "1M", "--size", "60000")
	// The writes come too often for the pipe to seem idle, and never fill a packet.
	b.Eventually("something arrives", func() bool {
		must(pipe.WriteString("."))
		return b.fileSize("out") > 0
	})
}

func TestASignalEndsAWaitForAPipe(t *testing.T) {
	b := newBed(t)
	h := b.Host("H")
	h.StartAgent()
	b.Must(unix.Mkfifo(b.Path("fifo"), 0o600))
	for _, command := range []string{"st-target --sap 7 fifo", "st-origin --to 127.0.0.1:7 --rate 1M fifo"} {
		words := strings.Fields(command)
		p := h.Run(words[0], words[1:]...)
		p.Await("waiting for another program to open the pipe")
		p.Stop(syscall.SIGTERM, 1, "interrupted")
	}

	stalled := must(os.OpenFile(b.Path("fifo"), os.O_RDWR, 0))
	defer func() { b.Must(stalled.Close()) }()
	receiver := h.StartTarget("--sap", "7", "fifo")
	sender := h.Run("st-origin", "--to", "127.0.0.1:7", "--rate", "20M", "/dev/zero")
	b.Eventually("the pipe is full", func() bool { return b.awaitStream(h, 1).Bytes > 1e6 })
	receiver.Stop(syscall.SIGTERM, 1)
	sender.Expect(1, "127.0.0.1:7 lost: ApplAbort")
}

func TestAFailedOutputAbortsAndADeadNextHopIsNoSuccess(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "T")
	startAgents("", hosts...)
	receiver := hosts[1].StartTarget("--sap", "7", "/dev/full")
	hosts[0].Run("st-origin", "--to", "10.0.1.2:7", "--rate", "1M", "/dev/zero").Expect(1, "lost: ApplAbort")
	receiver.Expect(1, "no space left")

	hosts[1].StartTarget("--sap", "7", "out")
	sender, pipe := b.pipeTo(hosts[0], "--to", "10.0.1.2:7", "--rate", "1M", "--recovery", "60s")
	sender.Await("accepted")
	hosts[1].Agent.Stop(syscall.SIGKILL, 128+9)
	b.Must(pipe.Close())
	sender.Expect(1, "10.0.1.2 did not acknowledge")
}

func TestATerminalShowsProgress(t *testing.T) {
	b := newBed(t)
	h := b.Host("H")
	h.StartAgent()
	h.StartTarget("--sap", "7", "out")
	b.RandomFile("file", 1_000_000)
	master := must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	defer func() { b.Must(master.Close()) }()
	b.Must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	cmd := h.Command("st-origin", "--to", "127.0.0.1:7", "--rate", "8M", "--burst", "1", "file")
	cmd.Stderr = terminal
	h.Launch(cmd).Expect(0)
	b.Must(terminal.Close())
	if shown, _ := io.ReadAll(master); !regexp.MustCompile(`kB of 1.0 MB \(\d+%\) at [\d.]+ Mbit/s\r\x1b\[K`).Match(shown) {
		t.Errorf("the terminal showed %q", shown)
	}
}
