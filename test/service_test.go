package test

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// unit returns the last value of each setting of the unit under prefix.
func (b *bed) unit(prefix string) map[string]string {
	settings := make(map[string]string)
	for line := range strings.Lines(string(must(os.ReadFile(prefix + "/lib/systemd/system/st-agent.service")))) {
		if key, value, found := strings.Cut(strings.TrimSpace(line), "="); found {
			settings[key] = value
		}
	}
	return settings
}

// startService starts the agent of the .deb at root as its unit would: as another
// user, with the unit's capabilities and no others. It returns when the agent is ready.
func (b *bed) startService(h *host, root, flags string) {
	const user, group = 65534, 65533
	if err := os.Chown(b.Dir, user, user); err != nil {
		labtest.Skip(b.t, "needs root, to act as another user: "+err.Error())
	}
	unit := b.unit(root + "/usr")
	only := func(setting string) string {
		return "-all" + strings.ToLower(strings.ReplaceAll(" "+unit[setting], " CAP_", ",+"))
	}
	path, expect := b.notifySocket(h.Name + ".notify")
	line := fmt.Sprintf("env NOTIFY_SOCKET=%s %s --reuid %d --regid %[3]d --groups %d --no-new-privs --bounding-set %s --inh-caps %s --ambient-caps %[6]s %s --socket-group %[4]d %[8]s",
		path, labtest.NeedProgram(b.t, "setpriv"), user, group, only("CapabilityBoundingSet"), only("AmbientCapabilities"),
		strings.ReplaceAll(" "+unit["ExecStart"], " /", " "+root+"/"), flags)
	// With udev, anyone may open the device file.
	h.Agent = b.privately(h, "mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200", strings.Fields(line)...)
	expect("^READY=1")
	status := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", h.Agent.Pid()))))
	// NET_ADMIN and NET_RAW are bits 12 and 13; PERFMON and BPF, 38 and 39.
	for _, want := range []string{"Name:\tst-agent", "Uid:\t65534\t65534", "CapEff:\t000000c000003000", "CapBnd:\t000000c000003000"} {
		if !strings.Contains(status, want) {
			b.t.Fatalf("the agent lacks %q:\n%s", want, status)
		}
	}
}

func TestDistDebCarriesAFileAndAFeedWithoutRoot(t *testing.T) {
	b := newDistBed(t)
	root, hosts := b.unpackDeb(runtime.GOARCH), b.chain("O", "T")
	b.Bin = root + "/usr/bin"
	origin, target := hosts[0], hosts[1]
	b.startService(origin, root, siteLinks+"--fast-path kernel --export "+channel+",rate=4M")
	b.startService(target, root, siteLinks+"--fast-path kernel --import "+channel+",from=10.0.1.1")
	b.sendFile(origin, target)
	target.ViewerAt(channelAt).AwaitFlow(origin.FeedTo(channelAt))
	if l := b.link(origin, "to-T"); l.Unreserved || !l.FastPath || l.Ingress != "tun" {
		t.Errorf("the link is %+v", l)
	}
	origin.Agent.Stop(syscall.SIGTERM, 0)
}

func TestDistFreshInstallSendsNothing(t *testing.T) {
	b := newDistBed(t)
	root, h := b.unpackDeb(runtime.GOARCH), b.Host("H")
	b.Bin = root + "/usr/bin"
	// The kernel has IPv6 packets of its own to send.
	b.Must(h.Sysctl("net.ipv6.conf.default.disable_ipv6", "1"))
	b.chain("H", "N")
	b.startService(h, root, "")
	run(h, "st-origin --to 10.0.1.2:7 --rate 1M /dev/null").Expect(1)
	if sockets := h.Run(labtest.NeedProgram(t, "ss"), "-Hatuw0").Expect(0); sockets != "" {
		t.Errorf("the agent has sockets on the network:\n%s", sockets)
	}
	h.Agent.Stop(syscall.SIGTERM, 0)
	_, counters, _ := strings.Cut(h.Run("cat", "/proc/net/dev").Expect(0), "to-N:")
	if sent := strings.Fields(counters)[9]; sent != "0" {
		t.Errorf("the host sent %s packets", sent)
	}
}

func TestDistUnitSatisfiesSystemd(t *testing.T) {
	b := newDistBed(t)
	root := b.unpackDeb(runtime.GOARCH)
	unit := strings.ReplaceAll(string(must(os.ReadFile(root+"/usr/lib/systemd/system/st-agent.service"))), "=/usr/bin/", "="+root+"/usr/bin/")
	b.Must(os.WriteFile(b.Path("st-agent.service"), []byte(unit), 0o644))
	if faults := b.outside(b.Dir, []string{"MANPATH=" + root + "/usr/share/man"}, "systemd-analyze", "verify", "./st-agent.service"); faults != "" {
		t.Error(faults)
	}
	report := b.outside(b.Dir, nil, "systemd-analyze", "security", "--offline=true", "--threshold=30", "./st-agent.service")
	t.Log(report[strings.LastIndex(report, "\n")+1:])
}
