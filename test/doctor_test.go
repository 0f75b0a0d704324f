package test

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// awaitHealthy waits until the doctor finds no fault, and says each of texts.
func (b *bed) awaitHealthy(h *host, texts ...string) {
	var doctor *process
	b.Eventually("the doctor finds no fault on "+h.Name, func() bool {
		doctor = run(h, "stctl doctor")
		return must(doctor.Wait(b.ctx)) == 0
	})
	b.t.Log(doctor.Expect(0, texts...))
}

func TestDoctorChecksAHostWithNoAgentAndChangesNothing(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	h := b.chain("A", "B")[0]
	b.Must(h.SetMTU("to-B", 1200))
	b.Must(h.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
	b.tc(h, "qdisc add dev to-B root handle 7: pfifo", "qdisc add dev to-B ingress")
	settings := func() string {
		return b.tc(h, "qdisc") + b.ip(h, "link") + b.ip(h, "route") + run(h, "cat /proc/sys/net/ipv4/conf/all/rp_filter").Expect(0)
	}
	before := settings()
	b.says(h, "stctl doctor", "fault    agent: none is running", "mtu to-B: its MTU of 1200", "rp_filter is 1", "root qdisc pfifo", "an ingress qdisc", " tun: ", " ebpf: ")
	var findings []map[string]string
	b.Must(json.Unmarshal([]byte(run(h, "stctl doctor --json").Expect(1)), &findings))
	if !slices.ContainsFunc(findings, func(f map[string]string) bool {
		return f["level"] == "warning" && f["check"] == "mtu" && f["place"] == "to-B"
	}) ||
		slices.ContainsFunc(findings, func(f map[string]string) bool { return f["text"] == "" || (f["level"] == "ok") != (f["cure"] == "") }) {
		t.Errorf("the findings are %v", findings)
	}
	if after := settings(); after != before {
		t.Errorf("the host was\n%s\nand is\n%s", before, after)
	}
	run(h, "stctl doctor 10.0.1.2:7").Expect(2, "with no SAP")

	start(h, "--link to-B,rate=10M --link eth9")
	b.says(h, "stctl doctor", "fault    tc to-B: other traffic can crowd its streams out", "fault    link eth9: there is no such interface")
}

func TestDoctorNamesWhatAUserAndAnAgentMayNotDo(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	const nobody = 65534
	if err := os.Chown(b.Dir, nobody, nobody); err != nil {
		labtest.Skip(t, "needs root, to act as another user: "+err.Error())
	}
	h := b.chain("A", "B")[0]
	as := func(user uint32, line string, capabilities ...uintptr) *process {
		words := strings.Fields(line)
		cmd := h.Command(words[0], words[1:]...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}, AmbientCaps: capabilities}
		return h.Launch(cmd)
	}
	h.StartAgent()
	as(nobody, "stctl doctor").Expect(1, "fault    permissions: user 65534 may not use the control socket", "--socket-group")
	as(nobody, "st-agent --socket own.sock --link to-B,rate=10M", unix.CAP_NET_RAW).Await("msg=ready")
	b.says(h, "stctl doctor --socket own.sock", "the agent lacks CAP_NET_ADMIN", "warning  tun to-B", "warning  ebpf to-B", "fault    tc to-B")
}

func TestDoctorPassesAHealthyNetworkAndThenFindsItsFaults(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("A", "B", "C")
	a, middle := hosts[0], hosts[1]
	startAgents("rate=100M", a, middle)
	t.Log(run(a, "stctl doctor 10.0.1.2").Expect(0, "ok       neighbor 10.0.1.2", "ok       tc: streams are guaranteed on to-B", "0 faults"))
	b.says(a, "stctl doctor 10.0.9.9", "fault    route 10.0.9.9")
	b.says(middle, "stctl doctor 10.0.2.2", "neighbor 10.0.2.2 on to-C: the host is up, but no agent there")
}

func TestDoctorFindsASwitchThatDropsNativeOrLargePackets(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	a, other := b.Host("A"), b.Host("B")
	bridge := b.WireThroughSwitch(1, a, other)
	// A bridge does this by itself only where the kernel has br_netfilter.
	b.firewall(bridge, "bridge", "ether type ip @nh,0,4 5")
	startAgents("rate=100M", a, other)
	t.Log(run(a, "stctl doctor 10.0.1.2").Expect(0, "warning  carrier 10.0.1.2 on to-B: native ST does not get through"))
	a.Agent.Stop(syscall.SIGTERM, 0)
	startAgents("rate=100M,encap=native", a)
	b.says(a, "stctl doctor 10.0.1.2", "fault    carrier 10.0.1.2 on to-B: native ST does not get through", "encap=auto")

	b.Must(bridge.SetMTU("to-B", 1400))
	other.Agent.Stop(syscall.SIGTERM, 0)
	a.Agent.Stop(syscall.SIGTERM, 0)
	startAgents("rate=100M", a, other)
	b.says(a, "stctl doctor 10.0.1.2", "fault    mtu 10.0.1.2 on to-B: pings of more than 140", "the MTU here is 1500")
}

func TestDoctorFindsAnOverlayThatDoesNotSettleAndAGroupThatGoesAstray(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	needTUN(t)
	h := b.chain("A", "B")[0]
	start(h, "--overlay yoid://10.0.1.2:7000/show --import 239.2.0.0/16")
	b.ip(h, "route add 239.2.2.2 dev lo")
	h.Listen(groupAt("239.2.2.2", 5004))
	b.awaitShown(h, "stctl gateway", "warning")
	b.says(h, "stctl doctor", "fault    overlay show: it is still joining", "no answer from the rendezvous", "fault    gateway 239.2.2.2")
}
