package kernel

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// A veth hands each packet to its peer on whichever core sent it. Behind a qdisc
// that is any core, so packets overtake each other. The peer takes them through
// one queue, in order, only if it has GRO on and the sender has TSO off. Neither
// setting has that effect alone.

// ReceiveInOrder does the receiving end's part, if the interface is a veth.
func ReceiveInOrder(index int) (undo func()) {
	return setOffload(index, unix.ETHTOOL_GGRO, unix.ETHTOOL_SGRO, 1)
}

// SendInOrder does the sending end's part, if the interface is a veth.
func SendInOrder(index int) (undo func()) {
	return setOffload(index, unix.ETHTOOL_GTSO, unix.ETHTOOL_STSO, 0)
}

// setOffload does nothing where it lacks the permission: a qdisc needs that too.
func setOffload(index int, get, set, wanted uint32) (undo func()) {
	var was uint32
	changed := onVeth(index, func(fd int, name string) (ok bool) {
		if was, ok = ethtool(fd, name, get, 0); ok && was != wanted {
			_, ok = ethtool(fd, name, set, wanted)
			return ok
		}
		return false
	})
	return func() {
		if changed {
			onVeth(index, func(fd int, name string) (ok bool) {
				_, ok = ethtool(fd, name, set, was)
				return ok
			})
		}
	}
}

// onVeth looks the name up each time, for it may have changed.
func onVeth(index int, work func(fd int, name string) bool) bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	request := &unix.Ifreq{}
	request.SetUint32(uint32(index))
	if unix.IoctlIfreq(fd, unix.SIOCGIFNAME, request) != nil {
		return false
	}
	name := request.Name()
	info, err := unix.IoctlGetEthtoolDrvinfo(fd, name)
	return err == nil && unix.ByteSliceToString(info.Driver[:]) == "veth" && work(fd, name)
}

func ethtool(fd int, name string, command, data uint32) (uint32, bool) {
	value := [2]uint32{command, data}
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [24]byte
	}{value: &value}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return value[1], errno == 0
}
