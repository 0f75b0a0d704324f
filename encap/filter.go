package encap

import (
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Traffic selects what a Reader receives. Control has sockets of its own so
// that no amount of data can crowd it out.
type Traffic uint8

const (
	// Control is HID 0, and packets too short to have a HID.
	Control Traffic = iota
	// Data is every other HID.
	Data
	// BulkData is Data in quantity. Natively it is read faster, through 8 MB of memory.
	BulkData
)

// Lane is the part of the data whose HID leaves the remainder Number when divided
// by Of. Readers of different lanes share the work, and reorder no stream.
// The zero Lane is all of it.
type Lane struct{ Number, Of int }

var (
	keep    = bpf.RetConstant{Val: 1 << 18}
	discard = bpf.RetConstant{}
)

// nativeFilter takes version 5 that is meant for this host on this very
// interface: a socket also hears the VLANs and bridges stacked on its own.
// The packet starts after framing bytes.
func nativeFilter(index, framing int, traffic Traffic, lane Lane) []bpf.Instruction {
	return append([]bpf.Instruction{
		bpf.LoadAbsolute{Off: uint32(framing), Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 5, SkipTrue: 4},
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: unix.PACKET_MULTICAST, SkipTrue: 2},
		bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(index), SkipTrue: 1},
		discard,
		bpf.LoadConstant{Dst: bpf.RegX, Val: uint32(framing)},
	}, byHID(traffic, lane)...)
}

func ipFilter(traffic Traffic, lane Lane) []bpf.Instruction {
	return append([]bpf.Instruction{bpf.LoadMemShift{Off: 0}}, byHID(traffic, lane)...)
}

// byHID decides on the ST header at offset X.
func byHID(traffic Traffic, lane Lane) []bpf.Instruction {
	control, data := keep, []bpf.Instruction{discard}
	if traffic != Control {
		control, data = discard, []bpf.Instruction{
			bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: uint32(max(1, lane.Of))},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(lane.Number), SkipTrue: 1},
			keep,
			discard,
		}
	}
	return append([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.ALUOpX{Op: bpf.ALUOpSub},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: 8, SkipTrue: 2},
		bpf.LoadIndirect{Off: 4, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 1},
		control,
	}, data...)
}

func attach(fd int, filter []bpf.Instruction) error {
	raw, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program)
}
