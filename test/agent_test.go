package test

import (
	"encoding/hex"
	"encoding/json"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

func TestMistakesGetOneClearSentence(t *testing.T) {
	b := newBed(t)
	h := b.Host("H")
	b.Must(os.WriteFile(b.Path("typo.toml"), []byte("[[link]]\nname = \"eth0\"\nrtae = \"4M\"\n"), 0o600))
	for _, c := range []struct {
		command string
		status  int
		want    string
	}{
		{"st-agent --lnk eth0", 2, "--link"},
		{"st-agent eth0", 2, "name an interface with --link"},
		{"st-agent --link eth0,rate=fast", 2, `"fast"`},
		{"st-agent --link eth0,encap=udp", 2, "native"},
		{"st-agent --peer 10.0.0.300", 2, "10.0.0.300"},
		{"st-agent --config typo.toml", 2, "typo.toml:3"},
		{"st-agent --config absent.toml", 2, "absent.toml"},
		{"st-agent --socket typo.toml", 1, "is not a socket"},
		{"st-agent --socket-group no-such-group", 1, "no group"},
		{"st-agent --fast-path xdp", 2, "auto, kernel or user"},
		{"st-agent --tun lo", 1, "--tun none"},
		{"st-origin --rate 1M", 2, "--to ADDR:SAP"},
		{"st-origin --to 10.0.0.1:7", 2, "--rate 4M"},
		{"st-origin --to 10.0.0.1 --rate 1M", 2, "has no SAP"},
		{"st-origin --to 239.1.1.1:7 --rate 1M", 2, "not the address of one host"},
		{"st-origin --to 10.0.0.1:70000 --rate 1M", 2, "0 to 65535"},
		{"st-origin --to 10.0.0.1:7 --to 10.0.0.1:7 --rate 1M", 2, "twice"},
		{"st-origin --to 10.0.0.1:7 --rate 4MB", 2, "4MB"},
		{"st-origin --to 10.0.0.1:7 --rate 0", 2, "rate"},
		{"st-origin --to 10.0.0.1:7 --rate 1M --min-rate 2M", 2, "above the rate"},
		{"st-origin --to 10.0.0.1:7 --rate 1M --size 70000", 2, "65527"},
		{"st-origin --to 10.0.0.1:7 --rate 1M --recovery 2m", 2, "1m5.535s"},
		{"st-origin --to 10.0.0.1:7 --rate 1M absent", 1, "cannot read absent"},
		{"st-origin --to 10.0.0.1:7 --rate 1M .", 1, "is a directory"},
		{"st-origin --to 10.0.0.1:7 --rate 1M tcp://127.0.0.1:1", 2, "udp://ADDR:PORT"},
		{"st-origin --to 10.0.0.1:7 --rate 1M udp://127.0.0.1", 2, "no address and port"},
		{"st-origin --to 10.0.0.1:7 --rate 1M udp://10.9.9.9:5000", 1, "not an address of this host"},
		{"st-origin --to 10.0.0.1:7 --rate 1M typo.toml", 1, "start st-agent"},
		{"st-target", 2, "--sap"},
		{"st-target --sap 65536", 2, "65535"},
		{"st-target --sap 7 absent/out", 1, "cannot write absent/out"},
		{"st-target --sap 7 one two", 2, `"two"`},
		{"stctl stream", 2, "streams"},
		{"stctl links", 1, "no agent is running"},
	} {
		words := strings.Fields(c.command)
		if out := h.Run(words[0], words[1:]...).Expect(c.status, c.want); strings.Count(out, "\n") != 1 {
			t.Errorf("%s printed more than one line:\n%s", c.command, out)
		}
	}
}

func TestOtherUsersAreKeptOutAndToldWhatTheyLack(t *testing.T) {
	b := newBed(t)
	const nobody = 65534
	if err := os.Chown(b.Dir, nobody, nobody); err != nil {
		labtest.Skip(t, "needs root, to act as another user: "+err.Error())
	}
	h := b.Host("H")
	asNobody := func(name string, args ...string) *process {
		cmd := h.Command(name, args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		return h.Launch(cmd)
	}
	h.StartAgent()
	asNobody("stctl", "streams").Expect(1, "permission denied", "--socket-group")
	h.Agent.Stop(syscall.SIGTERM, 0)
	h.StartAgent("--socket-group", "65534")
	asNobody("stctl", "streams").Expect(0, "no streams")

	asNobody("st-agent", "--socket", "own.sock", "--link", "lo").Expect(1, "CAP_NET_RAW")
	asNobody("st-agent", "--socket", "own.sock", "--link", "lo", "--fast-path", "kernel").Expect(1, "CAP_BPF", "--fast-path user")
	asNobody("st-agent", "--socket", "own.sock", "--tun", "st9").Expect(1, "CAP_NET_ADMIN")
	asNobody("st-agent", "--socket", binaries+"/own.sock").Expect(1, "permission denied", "--socket")
	asNobody("st-agent", "--socket", "own.sock").Await("msg=ready")
}

func TestFlagsAddToTheFileAndStctlPrintsThePromisedJSON(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "T")
	b.Must(os.WriteFile(b.Path("agent.toml"), []byte("tun = \"st7\"\n[[link]]\nname = \"to-T\"\nrate = \"10M\"\n"), 0o600))
	hosts[0].StartAgent("--config", "agent.toml", "--tun", "none", "--link", "late,rate=1G")
	hosts[1].StartAgent("--link", "to-O", "--address", "172.16.0.9")
	hosts[0].Via("10.0.1.2", 0, "172.16.0.0/16")
	if got := hosts[0].Run("stctl", "streams", "--json").Expect(0); got != "[]\n" {
		t.Errorf("no streams are %q", got)
	}
	hosts[1].StartTarget("--sap", "7")
	b.pipeTo(hosts[0], "--to", "172.16.0.9:7", "--rate", "800k", "--size", "1000")
	b.awaitStream(hosts[0], 1)

	var links, streams []map[string]any
	b.Must(json.Unmarshal([]byte(hosts[0].Run("stctl", "links", "--json").Expect(0)), &links))
	if len(links) != 2 || links[0]["name"] != "to-T" || links[0]["rate_bps"] != 1e7 || links[0]["reserved_bps"] != 817_600.0 ||
		links[0]["ingress"] != "socket" || links[1]["state"] != "missing" {
		t.Errorf("the links are %v", links)
	}
	b.Must(json.Unmarshal([]byte(hosts[0].Run("stctl", "--socket", hosts[0].Socket, "streams", "--json").Expect(0)), &streams))
	target := streams[0]["targets"].([]any)[0].(map[string]any)
	if !strings.HasPrefix(streams[0]["name"].(string), "10.0.1.1/") || target["address"] != "172.16.0.9" || target["sap"] != 7.0 || target["state"] != "accepted" {
		t.Errorf("the streams are %v", streams)
	}
	hosts[0].Run("stctl", "neighbors").Expect(0, "10.0.1.2  to-T  up     native")
}

func TestATargetIsReachedAtItsSecondAddress(t *testing.T) {
	for _, encap := range []string{"native", "ip", "auto"} {
		b := newBed(t)
		labtest.NeedProgram(t, "ip")
		hosts := b.chain("O", "T")
		hosts[1].Run("ip", "address", "add", "10.0.1.3/24", "dev", "to-O").Expect(0)
		startAgents("encap="+encap, hosts...)
		// The transfer outlasts RecoveryTimeout, so HELLOs must be credited too.
		b.RandomFile("file", 150_000)
		receiver := hosts[1].StartTarget("--sap", "7", "--once", "copy")
		hosts[0].Run("st-origin", "--to", "10.0.1.3:7", "--rate", "1M", "--recovery", "800ms", "file").Expect(0)
		receiver.Expect(0)
		b.SameFiles("file", "copy")
	}
}

func TestTheKernelIsLeftAsItWasFound(t *testing.T) {
	b := newBed(t)
	needTUN(t)
	hosts := b.chain("A", "R", "B")
	router := hosts[1]
	b.tc(router, "qdisc add dev to-B ingress", "filter add dev to-B ingress protocol ip prio 21332 u32 match ip protocol 17 0xff flowid 1:1")
	state := func() string {
		return b.tc(router, "qdisc show") + b.tc(router, "filter show dev to-A ingress") + b.tc(router, "filter show dev to-B ingress")
	}
	before := state()
	startAgents("rate=10M", router)
	running := strings.Count(state(), "mirred")
	if running != 4 || strings.Count(state(), "qdisc htb") != 2 {
		t.Fatalf("there are %d redirects:\n%s", running, state())
	}
	router.Run("st-agent").Expect(1, "another st-agent is running")

	router.Agent.Stop(syscall.SIGKILL, 128+9)
	router.StartAgent("--link", "to-A,rate=20M", "--link", "to-B")
	router.Agent.Await("did not stop cleanly")
	if got := state(); strings.Count(got, "mirred") != running || strings.Count(got, "qdisc htb") != 1 {
		t.Errorf("after a crash and a restart:\n%s", got)
	}
	// The last agent has other links than the one that crashed, and sees one renamed.
	router.Agent.Stop(syscall.SIGKILL, killed)
	router.StartAgent("--link", "*B,rate=20M")
	b.Must(router.SetUp("to-B", false))
	for _, names := range [][2]string{{"to-B", "new-B"}, {"new-B", "to-B"}} {
		b.Must(router.Netlink().LinkSetName(must(router.Netlink().LinkByName(names[0])), names[1]))
		b.Eventually("the interface is taken up as "+names[1], func() bool {
			return slices.ContainsFunc(must(router.Links(b.ctx)), func(l status.Link) bool { return l.Name == names[1] && l.State == "down" })
		})
	}
	b.Must(router.SetUp("to-B", true))
	if got := state(); strings.Count(got, "mirred") != running/2 || strings.Count(got, "qdisc htb") != 1 {
		t.Errorf("with one link:\n%s", got)
	}
	router.Agent.Stop(syscall.SIGTERM, 0)
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	if _, err := os.Stat(router.Socket); err == nil {
		t.Error("the socket is still there")
	}
}

// injector sends frames out of an interface, past its host's agent.
type injector struct {
	port     *encap.Port
	to       encap.MAC
	writer   encap.Writer
	failures atomic.Uint64
}

func (b *bed) injector(from, to *host) *injector {
	in := &injector{to: encap.MAC(must(to.Netlink().LinkByName("to-" + from.Name)).Attrs().HardwareAddr)}
	b.Must(from.Do(func() (err error) {
		own := must(net.InterfaceByName("to-" + to.Name))
		in.port, err = encap.OpenPort(own.Index, own.HardwareAddr)
		return err
	}))
	b.t.Cleanup(func() { _ = in.port.Close() })
	return in
}

func (in *injector) native() *encap.Path { return in.port.Native(in.to) }

func (in *injector) ip(from, to string) *encap.Path {
	return in.port.Direct(in.to, encap.IP{From: netip.MustParseAddr(from), To: netip.MustParseAddr(to)})
}

func (in *injector) send(path *encap.Path, packet []byte) {
	in.writer.Add(path, nil, packet, &in.failures)
	in.writer.Flush()
}

func TestBadPacketsAreCountedAndAnsweredAndHarmNoStream(t *testing.T) {
	var vectors struct {
		Malformed []struct{ Hex, Reason string }
	}
	if err := json.Unmarshal(must(os.ReadFile("../scmp/testdata/vectors.json")), &vectors); err != nil {
		t.Fatal(err)
	}
	for _, path := range []dataPath{byTUN, bySocket, byKernel} {
		t.Run(path.name, func(t *testing.T) {
			b := newBed(t)
			hosts := b.chain("O", "R", "T")
			path.start(t, "", hosts...)
			receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
			sender, pipe := b.pipeTo(hosts[0], "--to", "10.0.2.2:7", "--rate", "1M")
			hid := b.awaitStream(hosts[1], 1).PreviousHop.HID
			wire, in := b.capture(hosts[0], "to-R"), b.injector(hosts[0], hosts[1])

			want, answers := map[string]uint64{"HIDUnknown": 1}, 0
			in.send(in.native(), scmp.Header{HID: hid ^ 0x100 | 4}.Append(nil, 0))
			for _, v := range vectors.Malformed {
				packet := must(hex.DecodeString(v.Hex))
				if len(packet) == 0 || packet[0]>>4 != 5 {
					// It could not be told from IP unless it were inside protocol 5.
					in.send(in.ip("10.0.1.1", "10.0.1.2"), packet)
					want[v.Reason]++
					continue
				}
				in.send(in.ip("10.0.1.1", "10.0.1.2"), packet)
				in.send(in.native(), packet)
				want[v.Reason] += 2
				_, err := scmp.Decode(packet)
				if m := err.(*scmp.Error).Partial; m != nil && m.Op != scmp.ErrorInRequest && m.Op != scmp.ErrorInResponse {
					answers += 2
				}
			}
			// The stream's own HID, from a host that is not its previous hop.
			in.send(in.ip("10.0.1.99", "10.0.1.2"), append(scmp.Header{HID: hid}.Append(nil, 6), "forged"...))

			b.Eventually("every packet is counted", func() bool {
				link := b.link(hosts[1], "to-O")
				for reason, count := range link.TUNDrops {
					link.Drops[reason] += count
				}
				return maps.Equal(link.Drops, want) && b.streams(hosts[1])[0].Drops["wrong_sender"] == 1
			})
			b.Eventually("each that can be answered is", func() bool {
				return answers == len(slices.DeleteFunc(wire.packets(), func(f frame) bool {
					return f.Control == nil || f.Control.Sender.String() != "10.0.1.2" || f.Control.Op != scmp.ErrorInRequest && f.Control.Op != scmp.ErrorInResponse
				}))
			})
			must(pipe.WriteString("unharmed"))
			b.Must(pipe.Close())
			sender.Expect(0)
			receiver.Expect(0, "received 8 bytes in 1 packets: complete")
		})
	}
}

func TestTheDemoRunsAndLeavesNothing(t *testing.T) {
	b := newBed(t)
	run := func() *process {
		cmd := b.Host("H").Command("stctl", "demo")
		cmd.Env = append(cmd.Env, "TMPDIR="+b.Dir)
		return b.Host("H").Launch(cmd)
	}
	run().Expect(0, "CantGetResrc", "All three copies match", "B carried on after a gap of")
	interrupted := run()
	interrupted.Await("A$ stctl streams")
	interrupted.Stop(syscall.SIGINT, 1, "interrupted")
	if left := must(os.ReadDir(b.Dir)); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
	for _, path := range must(filepath.Glob("/proc/[0-9]*/cwd")) {
		if dir, _ := os.Readlink(path); strings.HasPrefix(dir, b.Dir) {
			t.Errorf("it left the process %s", path)
		}
	}
}
