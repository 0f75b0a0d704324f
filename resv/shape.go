package resv

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/kernel"
)

// A shaped link has one HTB class for each kind of traffic, and a packet's
// priority names its class. The last four bits make other qdiscs favor ST too.
const (
	// ControlPriority is for SCMP.
	ControlPriority = qdiscHandle | 0x17
	// DataPriority is for the packets of admitted streams.
	DataPriority = qdiscHandle | 0x16

	// qdiscHandle marks the qdisc as ours, for a later agent too.
	qdiscHandle = 0x5354 << 16
	wholeLink   = qdiscHandle | 0x01
	otherClass  = qdiscHandle | 0x20
)

// Shares of a link, in hundredths.
const (
	controlShare = 2
	controlLimit = 25
	floorShare   = 3
)

// Reservable is how much of a link streams may hold. The rest is for SCMP, and
// a floor for all other traffic.
func Reservable(link flowspec.Rate) flowspec.Rate {
	return link - link*(controlShare+floorShare)/100
}

// Shape makes an interface keep to rate, with SCMP first, then streams, then
// all else. Each may borrow what the others leave idle. Streams are policed
// before they get here, so their class need not follow the ledger.
//
// It replaces only the kernel's default qdisc, or one from an earlier Shape.
func Shape(index int, rate flowspec.Rate, mtu int) error {
	if err := Unshape(index); err != nil {
		return err
	}
	root, err := rootOf(index)
	if err != nil {
		return err
	}
	if root != nil {
		return foreign(root)
	}
	if err := shape(index, rate, mtu); err != nil {
		_ = Unshape(index)
		return kernel.Explain("add an HTB qdisc", err, "CAP_NET_ADMIN")
	}
	return nil
}

// Shaped returns nil if what Shape added is still there, and otherwise says what is.
func Shaped(index int) error {
	switch root, err := rootOf(index); {
	case err != nil:
		return err
	case root == nil:
		return errors.New("the agent's qdisc has been removed")
	case !ours(root):
		return foreign(root)
	}
	return nil
}

// Unshape removes what Shape added, in this process or an earlier one.
func Unshape(index int) error {
	root, err := rootOf(index)
	if err != nil || root == nil || !ours(root) {
		return err
	}
	if err := netlink.QdiscDel(root); err != nil {
		return kernel.Explain("remove the HTB qdisc", err, "CAP_NET_ADMIN")
	}
	return nil
}

func ours(q netlink.Qdisc) bool { return q.Attrs().Handle == qdiscHandle && q.Type() == "htb" }

func foreign(q netlink.Qdisc) error {
	return fmt.Errorf("the interface has someone else's %s qdisc, which is left alone", q.Type())
}

// rootOf returns nil for the kernel's default, which has no handle.
func rootOf(index int) (netlink.Qdisc, error) {
	const attempts = 5
	all, err := []netlink.Qdisc(nil), error(netlink.ErrDumpInterrupted)
	for i := 0; i < attempts && errors.Is(err, netlink.ErrDumpInterrupted); i++ {
		all, err = netlink.QdiscList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}})
	}
	if err != nil {
		return nil, fmt.Errorf("cannot list the interface's qdiscs: %w", err)
	}
	for _, q := range all {
		if q.Attrs().Parent == netlink.HANDLE_ROOT && q.Attrs().Handle != 0 {
			return q, nil
		}
	}
	return nil, nil
}

type class struct {
	id, parent, rank uint32
	rate, ceiling    flowspec.Rate
	// queue is how long its backlog may take to send at the link's rate.
	queue time.Duration
}

func shape(index int, rate flowspec.Rate, mtu int) error {
	htb := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: index, Handle: qdiscHandle, Parent: netlink.HANDLE_ROOT})
	htb.Defcls = otherClass & 0xffff
	if err := netlink.QdiscAdd(htb); err != nil {
		return err
	}
	for _, c := range []class{
		{wholeLink, qdiscHandle, 0, rate, rate, 0},
		{ControlPriority, wholeLink, 0, rate * controlShare / 100, rate * controlLimit / 100, 100 * time.Millisecond},
		// The queue holds the bursts that policers allow.
		{DataPriority, wholeLink, 1, Reservable(rate), rate, time.Second},
		{otherClass, wholeLink, 2, rate * floorShare / 100, rate, 50 * time.Millisecond},
	} {
		if err := c.add(index, rate, mtu); err != nil {
			return err
		}
	}
	// Without ARP, SCMP in IP cannot leave.
	return netlink.FilterAdd(&netlink.U32{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: qdiscHandle, Protocol: unix.ETH_P_ARP, Priority: 1},
		ClassId:     ControlPriority,
	})
}

func bytesIn(d time.Duration, rate flowspec.Rate) int { return int(float64(rate) / 8 * d.Seconds()) }

func (c class) add(index int, link flowspec.Rate, mtu int) error {
	// A burst queues in the network, where streams have no priority. It need
	// only cover a timer that fires late.
	const burstTime, framing, leastRate = time.Millisecond, 18, 8
	burst := func(rate flowspec.Rate) uint32 { return uint32(min(bytesIn(burstTime, rate), 1<<30) + mtu + framing) }
	err := netlink.ClassAdd(netlink.NewHtbClass(netlink.ClassAttrs{LinkIndex: index, Handle: c.id, Parent: c.parent}, netlink.HtbClassAttrs{
		Rate: uint64(max(c.rate, leastRate)), Ceil: uint64(max(c.ceiling, leastRate)), Buffer: burst(c.rate), Cbuffer: burst(c.ceiling),
		Prio: c.rank, Quantum: uint32(mtu + framing),
	}))
	if err != nil || c.id == wholeLink {
		return err
	}
	attrs := netlink.QdiscAttrs{LinkIndex: index, Parent: c.id}
	// Fair queuing lets a login through beside a flood, where the kernel has it.
	if c.id == otherClass && netlink.QdiscAdd(netlink.NewFqCodel(attrs)) == nil {
		return nil
	}
	const shortest, longest = 32 << 10, 16 << 20
	return addByteFIFO(attrs, min(max(bytesIn(c.queue, link), shortest, 4*mtu), longest))
}

// addByteFIFO writes its own request, for the library cannot give a bfifo its limit.
func addByteFIFO(attrs netlink.QdiscAttrs, limit int) error {
	request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	request.AddData(&nl.TcMsg{Ifindex: int32(attrs.LinkIndex), Parent: attrs.Parent})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bfifo")))
	request.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(uint32(limit))))
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
