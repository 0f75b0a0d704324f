package test

import (
	"strings"
	"syscall"
	"testing"
)

// Each test here puts one fault in a network, and expects a single command to
// name both the cause and the place.

// says runs a command that must fail. With -v it shows what docs/troubleshooting.md quotes.
func (b *bed) says(h *host, line string, texts ...string) string {
	b.t.Helper()
	output := run(h, line).Expect(1, texts...)
	b.t.Logf("%s$ %s\n%s", h.Name, line, output)
	return output
}

// twoRouters is O --- R1 --- R2 --- T, where R2 is 10.0.2.2 and T is 10.0.3.2.
func twoRouters(t *testing.T) (b *bed, origin, far, target *host) {
	t.Parallel()
	b = newBed(t)
	hosts := b.chain("O", "R1", "R2", "T")
	b.RandomFile("file", 1000)
	startAgents("rate=100M", hosts[0], hosts[1], hosts[3])
	return b, hosts[0], hosts[2], hosts[3]
}

func TestDiagnosisOfNoRouteAndNoListener(t *testing.T) {
	b, origin, far, _ := twoRouters(t)
	origin.Via("10.0.1.2", 0, "10.0.9.0/24")
	b.Host("R1").Via("10.0.2.2", 0, "10.0.9.0/24")
	b.ip(far, "route del default")
	far.Via("10.0.2.1", 0, "10.0.1.0/24")
	startAgents("rate=100M", far)
	b.says(origin, "st-origin --to 10.0.9.9:7 --rate 1M file", "there is no route to the target", "from agent 10.0.2.2", "give it a route")
	b.says(origin, "st-origin --to 10.0.3.2:7 --rate 1M file", "no program is listening", "from agent 10.0.3.2", "run st-target --sap 7 there")
}

func TestDiagnosisOfTooLittleBandwidth(t *testing.T) {
	b, origin, far, _ := twoRouters(t)
	start(far, "--link to-R1,rate=100M --link to-T,rate=2M")
	b.says(origin, "st-origin --to 10.0.3.2:7 --rate 4M file", "not enough capacity", "from agent 10.0.2.2", "its hop to 10.0.3.2 has room for 1.8", "lower --rate")
}

func TestDiagnosisOfAPacketTooBig(t *testing.T) {
	b, origin, far, target := twoRouters(t)
	b.Must(far.SetMTU("to-T", 1000))
	startAgents("rate=100M", far)
	target.StartTarget("--sap", "7", "copy")
	b.says(origin, "st-origin --to 10.0.3.2:7 --rate 1M --size 1316 file", "from agent 10.0.2.2", "its hop to 10.0.3.2 carries packets of at most 992 bytes")

	// A live feed takes what the path gives, so the fault shows only with its first datagram.
	sender := run(origin, "st-origin --to 10.0.3.2:7 --rate 1M udp://127.0.0.1:5000")
	sender.Await("accepted")
	must(b.udp(origin, 0).WriteTo(make([]byte, 1316), loopback(5000)))
	sender.Stop(syscall.SIGINT, 1, "1316 bytes, too big for the stream's 992", "pkt_size=940", "--size 1316 names the hop")
	t.Log(sender.Output())
}

func TestDiagnosisOfASenderOverItsRate(t *testing.T) {
	b, origin, far, target := twoRouters(t)
	startAgents("rate=100M", far)
	target.StartTarget("--sap", "7", "copy")
	sender := run(origin, "st-origin --to 10.0.3.2:7 --rate 400k --size 200 --burst 2000 udp://127.0.0.1:5000")
	sender.Await("accepted")
	feed := origin.Feed(5000)
	sender.Await("over the reserved rate of 400 kbit/s, and the excess is being dropped here, by agent 10.0.1.1: raise --rate")
	b.says(origin, "stctl doctor", "fault    stream "+b.streams(origin)[0].Name+": this agent is dropping packets over the reserved rate of 400 kbit/s, from a program on this host")
	feed.Stop()
	b.awaitHealthy(origin, "warning  stream", "earlier dropped")
	t.Log(sender.Output())
}

// The firewall is at N2, the second of three plain routers between two agents.
//
//	O --- R --- N1 --- N2 --- N3 --- T
func TestDiagnosisOfAFirewallThatDropsProtocol5(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("O", "R", "N1", "N2", "N3", "T")
	origin, router, target := hosts[0], hosts[1], hosts[5]
	for _, h := range hosts[2:5] {
		b.Must(h.Sysctl("net.ipv4.ip_forward", "1"))
	}
	b.firewall(hosts[3], "ip", "ip protocol 5")
	startAgents("rate=100M", origin)
	start(router, "--link to-O,rate=100M --peer 10.0.5.2")
	start(target, "--peer 10.0.2.1")
	b.RandomFile("file", 1000)
	sender := run(origin, "st-origin --to 10.0.5.2:7 --rate 1M file")
	b.says(router, "stctl doctor", "a firewall drops protocol 5: it gets no farther than router 10.0.3.2 (hop 2), while ping gets to 10.0.5.2", "allow IP protocol 5 there")
	t.Log(sender.Expect(1, "its next hop 10.0.5.2 is silent", "a firewall drops protocol 5", "stctl doctor on 10.0.1.2"))
}

func TestDiagnosisOfAWrongKey(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("D", "N", "L")
	dialer, listener := hosts[0], hosts[2]
	b.Must(hosts[1].Sysctl("net.ipv4.ip_forward", "1"))
	run(dialer, "stctl keygen right.key").Expect(0)
	run(dialer, "stctl keygen wrong.key").Expect(0)
	const dials = "--address 10.99.0.2 --peer 10.99.0.1,endpoint=10.0.2.2:1190,key-file="
	start(listener, "--address 10.99.0.1 --listen-udp 1190 --peer 10.99.0.2,key-file=right.key")
	start(dialer, dials+"wrong.key")
	b.says(dialer, "stctl doctor", "neighbor 10.99.0.1: wrong key: an agent listens at 10.0.2.2:1190", "copy the same key file")
	b.says(listener, "stctl doctor", "neighbor 10.99.0.2: its handshakes from 10.0.1.1 fail: wrong key", "cure: copy the same key file")

	// Neither the cure nor a listener that has gone is taken for a wrong key.
	dialer.Agent.Stop(syscall.SIGTERM, 0)
	start(dialer, dials+"right.key")
	dialer.Agent.Await("UDP peer connected")
	b.awaitHealthy(dialer, "ok       neighbor 10.99.0.1")
	dialer.Agent.Stop(syscall.SIGTERM, 0)
	listener.Agent.Stop(syscall.SIGTERM, 0)
	start(dialer, dials+"right.key")
	if output := b.says(dialer, "stctl doctor", "nothing listens at 10.0.2.2:1190"); strings.Contains(output, "wrong key") {
		t.Error("a port that is closed was taken for a wrong key")
	}
}
