package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

var (
	// Group is one IPv4 multicast group.
	Group = Type[netip.Addr]{Example: "239.1.1.1", Parse: parseGroup, Check: checkGroup}
	// Groups is a prefix of them. A bare group stands for a /32.
	Groups = Type[netip.Prefix]{Example: "239.1.0.0/16", Parse: parseGroups, Check: checkGroups}
	// Recovery is a time that a FlowSpec can state.
	Recovery = Type[time.Duration]{Example: "2s", Parse: parseRecovery, Check: checkRecovery}
	// Rank is a precedence for which unset and 0 are the same.
	Rank = Type[uint8]{Example: "100", Integer: true, Parse: parseRank}
)

func parseGroup(text string) (netip.Addr, error) {
	prefix, err := parseGroups(text)
	if err == nil && !prefix.IsSingleIP() {
		err = fmt.Errorf("%q is a prefix, but each group needs a rate of its own: export them one by one", text)
	}
	return prefix.Addr(), err
}

func checkGroup(group netip.Addr) error { return checkGroups(netip.PrefixFrom(group, group.BitLen())) }

func parseGroups(text string) (netip.Prefix, error) {
	if withPort, err := netip.ParseAddrPort(strings.TrimLeft(strings.TrimPrefix(text, "udp://"), "@")); err == nil {
		return netip.Prefix{}, fmt.Errorf("%q has a port, but all of a group's ports are carried: write %v", text, withPort.Addr())
	}
	prefix, err := parsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a multicast group: write one such as 239.1.1.1", text)
	}
	return prefix, nil
}

func checkGroups(prefix netip.Prefix) error {
	const classBits = 4
	shown := strings.TrimSuffix(prefix.String(), "/32")
	switch addr := prefix.Addr(); {
	case !addr.Is4() || !addr.IsMulticast() || prefix.Bits() < classBits:
		return fmt.Errorf("%s is not IPv4 multicast: choose within 224.0.0.0/4, such as 239.1.1.1", shown)
	case prefix != prefix.Masked():
		return fmt.Errorf("%s has host bits set: write %v for all of them, or %v for the one group", shown, prefix.Masked(), addr)
	}
	return nil
}

// Bytes is a count of bytes from 1 to most, with an optional k or M.
func Bytes(example string, most int) Type[int] {
	check := func(count int) error {
		if count < 1 || count > most {
			return fmt.Errorf("%d bytes is out of range: write 1 to %d", count, most)
		}
		return nil
	}
	return Type[int]{Example: example, Integer: true, Check: check, Parse: func(text string) (int, error) {
		digits := strings.TrimRight(text, "kKmMiBb ")
		unit, known := byteUnits[strings.TrimSpace(text[len(digits):])]
		count, err := strconv.ParseFloat(strings.ReplaceAll(digits, "_", ""), 64)
		switch {
		case err == nil && strings.HasSuffix(text, "b"):
			return 0, fmt.Errorf("%q could mean bits, but this counts bytes: end it with B, or divide it by 8", text)
		case err != nil || !known || !(count >= 0):
			return 0, fmt.Errorf("%q is not a number of bytes: write one such as %s", text, example)
		}
		bytes := int(min(count*unit, 1<<31-1))
		return bytes, check(bytes)
	}}
}

var byteUnits = map[string]float64{"": 1, "B": 1, "k": 1e3, "K": 1e3, "kB": 1e3, "KB": 1e3, "KiB": 1 << 10, "M": 1e6, "MB": 1e6, "MiB": 1 << 20}

func parseRecovery(text string) (time.Duration, error) {
	recovery, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration: write a number and a unit, such as 2s or 500ms", text)
	}
	return recovery, checkRecovery(recovery)
}

func checkRecovery(recovery time.Duration) error {
	if recovery < time.Millisecond || recovery > 65535*time.Millisecond {
		return fmt.Errorf("a recovery time of %v does not fit a FlowSpec: write 1ms to 65s", recovery)
	}
	return nil
}

func parseRank(text string) (uint8, error) {
	precedence, err := parsePrecedence(text)
	if err != nil {
		return 0, err
	}
	return *precedence, nil
}
