package gateway

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// IGMP on the device says when to look, and the kernel's own list says who has
// joined. That also shows joins made before the agent started, and those on
// other interfaces, of which the device hears nothing.

const (
	memberList = "/proc/self/net/igmp"
	// membersInterval catches what no report announces, and lookPause keeps a
	// storm of reports from taking the engine's time.
	membersInterval = 500 * time.Millisecond
	lookPause       = grain
)

var (
	allHosts = netip.MustParseAddr("224.0.0.1")
	// agentGroups are joined by the agent itself, on links (RFC 1190 section 4.3).
	agentGroups = netip.MustParsePrefix("224.1.0.0/16")
)

// membership is where this host's programs have joined a group.
type membership struct {
	joined    bool
	elsewhere []string
}

// MembersMayDiffer follows a value from Reported.
func (g *Gateway) MembersMayDiffer(now time.Duration) {
	if soonest := g.membersDue - membersInterval + lookPause; now < soonest {
		g.membersDue = soonest
		g.wakeAt(soonest)
	} else {
		g.checkMembers(now)
	}
}

func (g *Gateway) checkMembers(now time.Duration) {
	g.now, g.membersDue = now, now+membersInterval
	members := map[netip.Addr]membership{}
	if len(g.imports) > 0 {
		g.wakeAt(g.membersDue)
		err := g.readMembers(members)
		if err == nil && g.seemsLeft(members) {
			// The list comes a page at a time, and a change between pages can hide an entry.
			err = g.readMembers(members)
		}
		if g.warn(&g.membersFault, err); err != nil {
			return
		}
	}
	for group := range members {
		g.channel(group)
	}
	for group, c := range g.channels {
		was := c.membership
		if c.membership = members[group]; len(c.elsewhere) > 0 && (was.joined != c.joined || !slices.Equal(was.elsewhere, c.elsewhere)) {
			g.Log.Warn(g.misjoined(c))
		}
		g.review(c)
	}
}

func (g *Gateway) seemsLeft(members map[netip.Addr]membership) bool {
	for group, c := range g.channels {
		if c.joined && !members[group].joined {
			return true
		}
	}
	return false
}

func (g *Gateway) misjoined(c *channel) string {
	if found := lookUp(c.group); found.LinkIndex != g.device.Load().Index() {
		return misrouted(single(c.group), found).Error()
	}
	return fmt.Sprintf("a program has joined %v on %s, where the stream does not arrive: restart it now that the group is routed to %s, and have it name no other interface",
		c.group, strings.Join(c.elsewhere, " and "), g.device.Load().Name())
}

func (g *Gateway) readMembers(into map[netip.Addr]membership) error {
	list, err := os.ReadFile(memberList)
	if err != nil {
		return fmt.Errorf("cannot see which groups programs have joined: %w (mount /proc)", err)
	}
	own := g.device.Load().Index()
	eachMember(string(list), func(index int, name string, group netip.Addr) {
		m := into[group]
		switch {
		case group == allHosts || admit(g.imports, group) == nil:
			return
		case index == own:
			m.joined = true
		case agentGroups.Contains(group):
			return
		case !slices.Contains(m.elsewhere, name):
			m.elsewhere = append(m.elsewhere, name)
		}
		into[group] = m
	})
	for group, m := range into {
		if m.joined {
			// Some programs join on every interface.
			into[group] = membership{joined: true}
		}
	}
	return nil
}

// eachMember reads lines for interfaces, each followed by indented ones for its groups.
func eachMember(list string, visit func(index int, name string, group netip.Addr)) {
	var index int
	var name string
	for line := range strings.Lines(list) {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		if line[0] != '\t' {
			index, _ = strconv.Atoi(fields[0])
			name = strings.TrimSuffix(fields[1], ":")
		} else if number, err := strconv.ParseUint(fields[0], 16, 32); err == nil {
			visit(index, name, netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(number)))))
		}
	}
}
