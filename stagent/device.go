package stagent

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/control"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/tun"
)

const defaultDevice = "st0"

func (h *host) isDevice(index int) bool { return h.device != nil && h.device.Index() == index }

// prepareDevice insists on a device that was named or that the gateway needs.
// One that would only be steered into is done without.
func (h *host) prepareDevice(c *Config, steerable bool) error {
	if h.device != nil || c.TUN == "none" || !steerable && c.TUN == "" && !c.hasGateway() {
		return nil
	}
	switch err := h.openDevice(cmp.Or(c.TUN, defaultDevice)); {
	case err == nil:
	case c.hasGateway():
		return fmt.Errorf("%w; exports and imports need it", err)
	case c.TUN != "":
		return fmt.Errorf("%w, or run with --tun none", err)
	default:
		h.noDevice = err
		h.log.Warn("no TUN device: reading all data from sockets", "cause", err)
	}
	return nil
}

func (h *host) openDevice(name string) error {
	device, err := tun.Open(name, lanes())
	if err != nil {
		return err
	}
	h.device = device
	for _, queue := range device.Queues() {
		programs := h.gateway.NewReader()
		h.readAlso(queue, func() { programs.Carry(queue.Others()) })
	}
	return nil
}

// mentionLeftover points out a device that still takes groups from programs, though nobody reads it.
func (h *host) mentionLeftover() {
	name := cmp.Or(h.config.TUN, defaultDevice)
	if h.device == nil && slices.ContainsFunc(h.routes.Interfaces(), func(i route.Interface) bool { return i.Name == name && !i.Up }) {
		h.log.Warn("an earlier agent may have left its TUN device and routes: to remove them, stop this one and run stctl cleanup", "device", name)
	}
}

// persistDevice has the device outlive the agent if programs may have joined groups on it.
func (h *host) persistDevice() {
	if h.device == nil {
		return
	}
	if err := h.device.SetPersistent(h.config.hasGateway()); err != nil {
		h.log.Warn("programs will have to join again if the agent restarts", "cause", err)
	}
}

// keepDevice brings the device up if it was taken down, and replaces it if it
// was deleted. It reports whether there is a new one.
func (h *host) keepDevice() (replaced bool) {
	isUp := func(i route.Interface) bool { return h.isDevice(i.Index) && i.Up }
	if h.device == nil || slices.ContainsFunc(h.routes.Interfaces(), isUp) {
		return false
	}
	// The routes trail the kernel, and may not show a new device yet.
	link, err := netlink.LinkByIndex(h.device.Index())
	if err == nil {
		_ = netlink.LinkSetUp(link)
	}
	if !errors.As(err, new(netlink.LinkNotFoundError)) {
		return false
	}
	old := h.device
	if err := h.openDevice(old.Name()); err != nil {
		h.log.Error("the TUN device has been deleted", "cause", err)
		return false
	}
	_ = old.Close()
	h.log.Warn("the TUN device was deleted, and has been made again: restart the programs that had joined groups on it", "device", old.Name())
	h.persistDevice()
	for _, l := range h.links {
		if l.steered {
			h.steer(l)
		}
	}
	return true
}

// Cleanup removes what an agent with these Socket and TUN settings has left in the
// kernel: the TUN device of a gateway, with its routes and programs' memberships,
// and after a crash its filters and qdiscs. It reports whether there was a
// device, and fails if the agent is running.
func Cleanup(c Config) (hadDevice bool, err error) {
	path := cmp.Or(c.Socket, wire.DefaultSocket)
	if _, err := os.Stat(control.LockFile(path)); err == nil {
		socket, err := control.Claim(path, "")
		if errors.Is(err, control.ErrRunning) {
			return false, fmt.Errorf("st-agent is running at %s: stop it first", path)
		} else if err != nil {
			return false, err
		}
		reclaim(socket.Interfaces)
		// The next agent still owes its neighbors a hold-down.
		defer socket.Release(!socket.Unclean)
	}
	return tun.Remove(cmp.Or(c.TUN, defaultDevice))
}
