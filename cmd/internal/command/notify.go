package command

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// notifyPatience keeps a manager that has stopped reading from stalling the command.
const notifyPatience = time.Second

// A Supervisor tells the service manager, if there is one, what state the
// command is in: see sd_notify(3). A failure to tell it is only logged.
type Supervisor struct{ Log *slog.Logger }

// Ready reports the end of start-up or of a reload. systemctl status shows status.
func (s Supervisor) Ready(status string) { s.notify("READY=1\nSTATUS=" + status) }

// Reloading reports the start of a reload. Ready must follow, even if it fails.
func (s Supervisor) Reloading() {
	// The manager matches the report to its signal by the time. This clock cannot fail.
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	s.notify(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000))
}

// Stopping reports the start of an orderly exit.
func (s Supervisor) Stopping() { s.notify("STOPPING=1") }

func (s Supervisor) notify(state string) {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return
	}
	conn, err := net.Dial("unixgram", path)
	if err == nil {
		defer func() { _ = conn.Close() }()
		_ = conn.SetWriteDeadline(time.Now().Add(notifyPatience))
		_, err = conn.Write([]byte(state + "\n"))
	}
	if err != nil {
		s.Log.Warn("cannot notify the service manager: check NOTIFY_SOCKET", "cause", err)
	}
}
