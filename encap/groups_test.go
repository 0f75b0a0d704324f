package encap

import (
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
)

func TestGroupsOutnumberASocketsLimitAndLeaveNothing(t *testing.T) {
	lab := labtest.New(t)
	a, b := lab.Node("a"), lab.Node("b")
	lab.Wire(a.End("w", "10.0.0.1/24"), b.End("w", "10.0.0.2/24"))
	var port *Port
	a.Do(func() (err error) {
		w := must(net.InterfaceByName("w"))
		port, err = OpenPort(w.Index, w.HardwareAddr)
		return err
	})
	var all []Group
	for i := range byte(100) {
		all = append(all, Group{netip.AddrFrom4([4]byte{224, 1, 0, i}), MAC{1, 0, 0x5e, 1, 0, i}})
	}
	all = append(all, Group{MAC: MAC{3, 0, 0, 0, 0, 1}})
	var groups *Groups
	var native, ip *Reader
	b.Do(func() error {
		w := must(net.InterfaceByName("w"))
		groups, native, ip = NewGroups(w.Index), must(ListenNative(w.Index, w.HardwareAddr, Data, Lane{})), must(ListenIP(Data, Lane{}))
		for _, g := range slices.Concat(all, all) {
			if err := groups.Join(g); err != nil {
				return err
			}
		}
		return nil
	})
	t.Cleanup(func() { _, _, _ = port.Close(), native.Close(), ip.Close() })

	var writer Writer
	var failures atomic.Uint64
	receive := func(path *Path, r *Reader) *Packet {
		writer.Add(path, scmp.Header{HID: 4}.Append(nil, 0), nil, &failures)
		writer.Flush()
		return &must(r.ReadBatch())[0]
	}
	for _, g := range all {
		groups.Leave(g)
		packets := []*Packet{receive(port.Native(g.MAC), native)}
		if g.IP.IsValid() {
			packets = append(packets, receive(port.Direct(g.MAC, IP{From: netip.MustParseAddr("10.0.0.1"), To: g.IP}), ip))
		}
		if slices.ContainsFunc(packets, func(p *Packet) bool { return !p.Multicast() || !groups.Hears(p) }) {
			t.Fatalf("%v is not heard while it has a user", g)
		}
		if groups.Leave(g); slices.ContainsFunc(packets, groups.Hears) {
			t.Fatalf("%v is heard with no user", g)
		}
	}
	if left := len(groups.members) + len(groups.byMAC) + len(groups.holders); left != 0 {
		t.Errorf("left over: %+v", groups)
	}
}
