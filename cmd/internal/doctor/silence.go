package doctor

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"time"
)

const (
	orUDP        = ", both ways, or carry ST in UDP: add endpoint=HOST:PORT to the --peer, and --listen-udp at the other end"
	firewallCure = "allow IP protocol 5 there" + orUDP

	// icmpPause is how long Linux takes to earn another ICMP error for one host.
	icmpPause = time.Second
)

// unexplained is all that can be said of a silent agent without probes of our own.
var unexplained = advice{"it does not answer", "check that st-agent runs there with this agent on a --link or as a --peer, and that no firewall drops IP protocol 5"}

// onlyPing is for a host that is up, with no router on the way.
var onlyPing = advice{"it answers ping but not protocol 5: a firewall at either end drops that, or its agent does not know this one",
	"give that agent a --link or --peer that leads here, and allow IP protocol 5 at both ends"}

// explainSilence finds why an agent does not answer protocol 5, by comparing
// how far that gets with how far ICMP does.
func explainSilence(to netip.Addr) advice {
	var echo, st ipTrace
	var errEcho, errST error
	var tracing sync.WaitGroup
	tracing.Go(func() { echo, errEcho = traceIP(to, protocolICMP) })
	tracing.Go(func() { st, errST = traceIP(to, protocolST) })
	tracing.Wait()
	switch {
	case errors.Is(errEcho, os.ErrPermission) && errors.Is(errST, os.ErrPermission):
		return advice{unexplained.what, unexplained.cure + "; as root, stctl doctor finds which"}
	case errors.Is(errST, os.ErrPermission):
		return advice{"this host's own firewall drops protocol 5 on its way out", firewallCure}
	case errST != nil:
		return advice{"it cannot be sent to: " + errST.Error(), "check this host's routes"}
	}
	if echo.distance > st.distance && !st.rejecter.IsValid() {
		// A router that has used up its ICMP allowance looks like a firewall.
		time.Sleep(icmpPause)
		if again, err := traceIP(to, protocolST); err == nil && again.distance >= st.distance {
			st = again
		}
	}
	return compare(to, echo, st)
}

func compare(to netip.Addr, echo, st ipTrace) advice {
	refused := st.code == codeNoProtocol || st.code == codeNoPort || st.code == codeNetProhibited || st.code == codeHostProhibited || st.code == codeFiltered
	switch {
	case st.rejecter == to && st.code == codeNoProtocol:
		return advice{"the host is up, but no agent there takes protocol 5",
			"start st-agent there; or if it is a plain IP router, give the agents on either side of it each other's address with --peer"}
	case refused:
		return advice{fmt.Sprintf("a firewall at %v rejects protocol 5", st.rejecter), firewallCure}
	case st.rejecter.IsValid():
		return advice{fmt.Sprintf("%v says that it cannot be reached", st.rejecter), "check the address, that the host is up, and the routes there"}
	case echo.distance > st.distance:
		return advice{fmt.Sprintf("a firewall drops protocol 5: it gets no farther than %s, while ping gets to %s", st.farthest(to), echo.farthest(to)),
			"allow IP protocol 5 there and at the next router" + orUDP}
	case echo.arrived && st.distance > 0:
		return advice{fmt.Sprintf("it answers ping, but protocol 5 is lost after the last router, %v: a firewall there or on the host drops it, or the agent does not know this one", st.last),
			"give that agent this one as a --peer; " + firewallCure}
	case echo.arrived:
		return onlyPing
	}
	return advice{fmt.Sprintf("it answers neither ST nor ping, which gets no farther than %s", echo.farthest(to)), "check the address, that the host is up, and the routes both ways"}
}

func (t ipTrace) farthest(to netip.Addr) string {
	switch {
	case t.arrived:
		return to.String()
	case t.distance == 0:
		return "this host"
	}
	return fmt.Sprintf("router %v (hop %d)", t.last, t.distance)
}
