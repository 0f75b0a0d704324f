// Package shape holds a link to its rate with HTB, so that other traffic cannot
// crowd streams out.
package shape

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/kernel"
)

// A shaped link has one HTB class for each kind of traffic, and a packet's
// priority names its class. To other qdiscs, the last four bits say that SCMP is
// urgent and data is ordinary.
const (
	// HelloPriority keeps HELLOs clear of a backlog of other messages.
	HelloPriority = qdiscHandle | 0x17
	// ControlPriority is for the rest of SCMP.
	ControlPriority = qdiscHandle | 0x16
	// DataPriority is for the packets of admitted streams.
	DataPriority = qdiscHandle | 0x10

	// qdiscHandle marks the qdisc as ours, for a later agent too.
	qdiscHandle    = 0x5354 << 16
	wholeLink      = qdiscHandle | 0x01
	otherClass     = qdiscHandle | 0x20
	splitterHandle = 0x5355 << 16
)

// Shares of a link, in hundredths.
const (
	helloShare   = 1
	controlShare = 1
	controlLimit = 25
	floorShare   = 3
)

// Reservable is how much of a link streams may hold. The rest is for SCMP, and
// a floor for all other traffic.
func Reservable(link flowspec.Rate) flowspec.Rate {
	return link - link*(helloShare+controlShare+floorShare)/100
}

// ReplyRate is the most of a link that the answers to one neighbor may take.
func ReplyRate(link flowspec.Rate) flowspec.Rate { return link * controlLimit / 100 / 2 }

// Apply makes an interface keep to rate, with SCMP first, then streams, then
// all else. Each may borrow what the others leave idle. Streams are policed
// before they get here, so their class need not follow the ledger.
//
// It replaces only the kernel's default qdisc, or one from an earlier Apply.
func Apply(index int, rate flowspec.Rate, mtu int) error {
	if err := Remove(index); err != nil {
		return err
	}
	root, err := rootOf(index)
	if err != nil {
		return err
	}
	if root != nil {
		return foreign(root)
	}
	if err := build(index, rate, mtu); err != nil {
		_ = Remove(index)
		return kernel.Explain("add the qdiscs (htb, tbf, bfifo and u32)", err, "CAP_NET_ADMIN")
	}
	return nil
}

// Check returns nil if what Apply added is still there, and otherwise says what is.
func Check(index int) error {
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

// Remove removes what Apply added, in this process or an earlier one.
func Remove(index int) error {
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
	// Its backlog may take queue to send at the link's rate, or be leastQueue bytes.
	queue      time.Duration
	leastQueue int
}

func build(index int, rate flowspec.Rate, mtu int) error {
	htb := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: index, Handle: qdiscHandle, Parent: netlink.HANDLE_ROOT})
	htb.Defcls = otherClass & 0xffff
	if err := netlink.QdiscAdd(htb); err != nil {
		return err
	}
	for _, c := range []class{
		{wholeLink, qdiscHandle, 0, rate, rate, 0, 0},
		{HelloPriority, wholeLink, 0, rate * helloShare / 100, rate * controlLimit / 100, 10 * time.Millisecond, 32 << 10},
		{ControlPriority, wholeLink, 1, rate * controlShare / 100, rate * controlLimit / 100, 100 * time.Millisecond, 128 << 10},
		// A router's policer lets through up to 1.5 s of a stream at once, or 192 KiB.
		{DataPriority, wholeLink, 2, Reservable(rate), rate, 2 * time.Second, 1 << 20},
		{otherClass, wholeLink, 3, rate * floorShare / 100, rate, 50 * time.Millisecond, 32 << 10},
	} {
		if err := c.add(index, rate, mtu); err != nil {
			return err
		}
	}
	// Without ARP, SCMP in IP cannot leave.
	return netlink.FilterAdd(&netlink.U32{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: qdiscHandle, Protocol: unix.ETH_P_ARP, Priority: 1},
		ClassId:     HelloPriority,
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
	const longestQueue = 16 << 20
	attrs, limit := netlink.QdiscAttrs{LinkIndex: index, Parent: c.id}, min(max(bytesIn(c.queue, link), c.leastQueue, 4*mtu), longestQueue)
	if c.id != otherClass {
		return addQdisc(attrs, "bfifo", nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(uint32(limit))))
	}
	if err := addSplitter(attrs, burst(link), uint32(limit)); err != nil {
		return err
	}
	// Fair queuing lets a login through beside a flood, where the kernel has it.
	_ = netlink.QdiscAdd(netlink.NewFqCodel(netlink.QdiscAttrs{LinkIndex: index, Parent: splitterHandle | 1}))
	return nil
}

// addSplitter adds a TBF that is too fast to hold anything back, for its way of
// cutting up whatever exceeds its burst. HTB would send TCP's 64 KB segments
// whole, and each takes 26 ms at 20 Mbit/s.
func addSplitter(attrs netlink.QdiscAttrs, burst, limit uint32) error {
	const bytesPerSecond, ethernet = 1 << 40, 1
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_TBF_PARMS, (&nl.TcTbfQopt{Rate: nl.TcRateSpec{Rate: math.MaxUint32, Linklayer: ethernet}, Limit: limit}).Serialize())
	options.AddRtAttr(nl.TCA_TBF_RATE64, nl.Uint64Attr(bytesPerSecond))
	options.AddRtAttr(nl.TCA_TBF_BURST, nl.Uint32Attr(burst))
	attrs.Handle = splitterHandle
	return addQdisc(attrs, "tbf", options)
}

// addQdisc is for options that the library cannot write.
func addQdisc(attrs netlink.QdiscAttrs, kind string, options *nl.RtAttr) error {
	request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	request.AddData(&nl.TcMsg{Ifindex: int32(attrs.LinkIndex), Handle: attrs.Handle, Parent: attrs.Parent})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
	request.AddData(options)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
