package test

import (
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

func TestTheGuideLeadsToAPlayingVideoBehindFirewalls(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	labtest.NeedProgram(t, "ffplay")
	guide, rules := string(must(os.ReadFile("../docs/guide.md"))), string(must(os.ReadFile("../docs/security.md")))
	studio, home, cloud := n.origin, n.t1, n.relay
	hosts := map[string]*host{"studio": studio, "home": home, "cloud": cloud}
	for _, h := range hosts {
		h.Run("nft", "table inet filter { chain input { type filter hook input priority 0; policy drop; ct state established accept; }; "+
			"chain output { type filter hook output priority 0; ip protocol igmp drop; }; }").Expect(0)
		for _, rule := range regexp.MustCompile(`(?m)^nft .*`).FindAllString(rules, -1) {
			run(h, rule).Expect(0)
		}
	}
	here := strings.NewReplacer("sudo ", "", "studio.example.net", "10.0.1.2", "cloud.example.net", "10.0.2.2", "ffplay ", "env SDL_VIDEODRIVER=dummy ffplay -vf showinfo ")
	follow := func(section string) (last *process) {
		for _, line := range regexp.MustCompile(`(?m)^(\w+)\$ (.*)`).FindAllStringSubmatch(regexp.MustCompile("(?s)```sh.*?```").FindString(guide[strings.Index(guide, section):]), -1) {
			if last = run(hosts[line[1]], here.Replace(line[2])); strings.Contains(line[2], "st-agent") {
				hosts[line[1]].Agent = last
				last.Await("msg=ready")
			}
		}
		return last
	}
	follow("## 2.").Expect(0)
	follow("## 3.").Await("UDP peer connected")
	player := follow("## 4.")
	plays := func() {
		frames := strings.Count(player.Output(), "s:1280x720")
		n.Eventually("the video plays", func() bool { return strings.Count(player.Output(), "s:1280x720") > frames+25 })
	}
	plays()
	n.awaitShown(studio, "stctl gateway", "export at 4 Mbit/s, bursts of 137.7 kB, sending", "to 10.99.0.2 accepted, packets of up to 1436 bytes")

	for _, h := range []*host{studio, home} {
		h.Agent.Stop(syscall.SIGTERM, 0)
		run(h, "stctl keygen "+map[*host]string{studio: "studio.key", home: "home.key"}[h]).Expect(0)
	}
	follow("## More sites")
	n.awaitServed(studio, channel, 1)
	plays()
	if lost := n.group(studio, channel).Drops["over_rate"]; lost > 0 {
		t.Errorf("%d packets exceeded the guide's rate", lost)
	}
}
