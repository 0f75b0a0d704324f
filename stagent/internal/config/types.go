package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/spell"
)

// Linux's limits, less the closing NUL.
const (
	maxSocketPath    = 107
	maxInterfaceName = 15
)

var (
	// Rate is in bits per second.
	Rate = Type[flowspec.Rate]{Example: "10M", Integer: true, Parse: flowspec.ParseRate}
	// Address is a unicast IPv4 address.
	Address = Type[netip.Addr]{Example: "192.0.2.1", Parse: parseAddress, Check: checkAddress}
	// Route is a unicast IPv4 prefix. A bare address stands for a /32.
	Route = Type[netip.Prefix]{Example: "198.51.100.0/24", Parse: parsePrefix, Check: checkRoute}
	// Delay is a duration. The zero value means unset, so a user's 0 becomes negative.
	Delay = Type[time.Duration]{Example: "10s", Integer: true, Parse: parseDelay}
	// Limit is a positive count.
	Limit = Type[int]{Example: "10000", Integer: true, Parse: parseLimit, Check: checkLimit}
	// Precedence is nil if it is unset, for 0 is a value like any other.
	Precedence = Type[*uint8]{Example: "100", Integer: true, Parse: parsePrecedence}
	// Latency is a duration that a FlowSpec can count.
	Latency = Type[time.Duration]{Example: "20ms", Parse: parseLatency, Check: checkLatency}
	// Loss is written as a percentage and kept as a share. It is nil if it is unset.
	Loss = Type[*float64]{Example: "0.5%", Parse: parseLoss, Check: checkLoss}
	// SocketPath fits in the address of a Unix socket.
	SocketPath = Type[string]{Example: "/run/st-agent/control.sock", Parse: verbatim, Check: checkSocketPath}
	// UnixGroup is a group's name or number. It is not looked up here.
	UnixGroup = Type[string]{Example: "st", Integer: true, Parse: verbatim, Check: checkUnixGroup}
	// Device is the name of one network interface.
	Device = Type[string]{Example: "st0", Parse: verbatim, Check: checkDevice}
	// Interfaces is an interface's name or a path.Match pattern.
	Interfaces = Type[string]{Example: "eth0", Parse: verbatim, Check: checkInterfaces}
)

// OneOf is a choice among lower-case words, which a user may type in any case.
// Messages call the value a noun.
func OneOf(noun string, words ...string) Type[string] {
	lower := func(text string) (string, error) { return strings.ToLower(text), nil }
	return Type[string]{Example: words[0], Parse: lower, Check: func(word string) error {
		if slices.Contains(words, word) {
			return nil
		}
		return fmt.Errorf("%q is not %s: write %s", word, noun, spell.Or(words))
	}}
}

func verbatim(text string) (string, error) { return text, nil }

func parseAddress(text string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr, nil
	}
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return netip.Addr{}, fmt.Errorf("%q is a prefix, not an address: write %v", text, prefix.Addr())
	}
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return netip.Addr{}, fmt.Errorf("%q has a port, which an ST address does not: write %v", text, withPort.Addr())
	}
	return netip.Addr{}, fmt.Errorf("%q is not an IPv4 address: write four numbers up to 255 without leading zeros, such as 192.0.2.1", text)
}

func checkAddress(addr netip.Addr) error {
	switch {
	case !addr.Is4():
		return fmt.Errorf("%q is IPv6, but ST addresses are IPv4: write one such as 192.0.2.1", addr)
	case addr.IsUnspecified(), addr.IsMulticast(), addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return fmt.Errorf("%v is not a unicast address: write the address of one host, such as 192.0.2.1", addr)
	}
	return nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is not a prefix: write an IPv4 address and a length up to 32, such as 198.51.100.0/24", text)
	}
	return prefix, nil
}

func checkRoute(prefix netip.Prefix) error {
	addr := prefix.Addr()
	switch {
	case !prefix.IsValid():
		return errors.New("the prefix is not valid: write one such as 198.51.100.0/24")
	case !addr.Is4():
		return fmt.Errorf("%v is IPv6, but ST addresses are IPv4: write a prefix such as 198.51.100.0/24", prefix)
	case prefix != prefix.Masked():
		return fmt.Errorf("%v has host bits set: write %v for the network, or %v for the one host", prefix, prefix.Masked(), addr)
	case addr.IsMulticast():
		return fmt.Errorf("%v is multicast, but this is a prefix of hosts: write a unicast prefix, such as 198.51.100.0/24", prefix)
	case prefix.IsSingleIP():
		return checkAddress(addr)
	}
	return nil
}

func parseDelay(text string) (time.Duration, error) {
	delay, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	switch {
	case err != nil:
		return 0, fmt.Errorf("%q is not a duration: write a number and a unit, such as 10s or 500ms, or 0 for none", text)
	case delay < 0:
		return 0, fmt.Errorf("duration %q is negative: write 0 for none", text)
	case delay == 0:
		return -1, nil
	}
	return delay, nil
}

const maxLimit = 100_000_000

func parseLimit(text string) (int, error) {
	count, err := strconv.Atoi(strings.ReplaceAll(text, "_", ""))
	if err != nil {
		return 0, fmt.Errorf("%q is not a count: write a whole number from 1 to %d, in digits alone", text, maxLimit)
	}
	return count, checkLimit(count)
}

func checkLimit(count int) error {
	if count < 1 || count > maxLimit {
		return fmt.Errorf("%d cannot be a limit: write a number from 1 to %d, or leave it out for the default", count, maxLimit)
	}
	return nil
}

func parsePrecedence(text string) (*uint8, error) {
	number, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return nil, fmt.Errorf("%q is not a precedence: write a number from 0 to 255", text)
	}
	return new(uint8(number)), nil
}

func parseLatency(text string) (time.Duration, error) {
	latency, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration: write a number and a unit, such as 20ms", text)
	}
	return latency, checkLatency(latency)
}

func checkLatency(latency time.Duration) error {
	if latency <= 0 || latency > time.Minute {
		return fmt.Errorf("a hop cannot take %v: write more than 0 and up to 1m, or leave it out to have it measured", latency)
	}
	return nil
}

func parseLoss(text string) (*float64, error) {
	number, hasUnit := strings.CutSuffix(text, "%")
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil || !hasUnit {
		return nil, fmt.Errorf("%q is not a percentage: write one such as 0.5%%", text)
	}
	return new(percent / 100), nil
}

func checkLoss(share *float64) error {
	if *share >= 0 && *share <= 1 {
		return nil
	}
	return fmt.Errorf("a loss of %.4g%% is impossible: write 0%% to 100%%", 100**share)
}

func checkSocketPath(name string) error {
	switch {
	case len(name) > maxSocketPath:
		return fmt.Errorf("the path is %d bytes long, but a Unix socket allows %d: choose a shorter one", len(name), maxSocketPath)
	case strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("path %q holds a control character: remove it", name)
	case strings.HasSuffix(name, "/"):
		return fmt.Errorf("%q is a directory: name the socket in it, such as %q", name, name+"control.sock")
	}
	return nil
}

func checkUnixGroup(name string) error {
	if strings.ContainsAny(name, ":,") || strings.HasPrefix(name, "-") || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%q is not a Unix group: write the name or number of one group", name)
	}
	return nil
}

func isPattern(name string) bool { return strings.ContainsAny(name, `*?[\`) }

func checkDevice(name string) error {
	if isPattern(name) || strings.Contains(name, "%") {
		return fmt.Errorf("%q is a pattern: name one device, such as st0", name)
	}
	return checkInterfaces(name)
}

func checkInterfaces(name string) error {
	forbidden := func(r rune) bool { return r == '/' || r == ':' || unicode.IsSpace(r) || !unicode.IsPrint(r) }
	if name == "." || name == ".." || strings.ContainsFunc(name, forbidden) {
		return fmt.Errorf("%q is not an interface name: write one that \"ip link\" could list, with no space, slash or colon", name)
	}
	if _, err := path.Match(name, ""); err != nil {
		return fmt.Errorf("%q is not a valid pattern: write one such as eth* or eth[0-3]", name)
	}
	if !isPattern(name) && len(name) > maxInterfaceName {
		return fmt.Errorf("interface name %q is %d bytes long: use one of at most %d, which is all that Linux allows", name, len(name), maxInterfaceName)
	}
	return nil
}
