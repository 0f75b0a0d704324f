package test

import (
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// firewall drops the packets that h forwards and that match an nftables
// expression. It returns a function that reads the rule's counter.
func (b *bed) firewall(h *host, family, match string) (dropped func() int) {
	labtest.NeedProgram(b.t, "nft")
	h.Run("nft", fmt.Sprintf("table %s test { chain loss { type filter hook forward priority 0; %s counter drop; }; }", family, match)).Expect(0)
	return func() int {
		found := regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(h.Run("nft", "list", "ruleset").Expect(0))
		return must(strconv.Atoi(found[1]))
	}
}

// tc runs commands and returns what the last one printed.
func (b *bed) tc(h *host, commands ...string) (output string) {
	labtest.NeedProgram(b.t, "tc")
	for _, command := range commands {
		output = h.Run("tc", strings.Fields(command)...).Expect(0)
	}
	return output
}

// ip runs commands and returns what the last one printed.
func (b *bed) ip(h *host, commands ...string) (output string) {
	for _, command := range commands {
		output = h.Run(labtest.NeedProgram(b.t, "ip"), strings.Fields(command)...).Expect(0)
	}
	return output
}

// udp opens a socket on h's loopback; port 0 is any.
func (b *bed) udp(h *host, port int) *net.UDPConn { return b.socket(h, loopback(port)) }

func loopback(port int) *net.UDPAddr { return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port} }
