package test

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// dataPath is one of the three ways through a router.
type dataPath struct{ name, ingress, fastPath string }

var (
	byTUN    = dataPath{"TUN", "tun", "user"}
	bySocket = dataPath{"socket", "socket", "user"}
	// Reading the rest by socket makes it differ from bySocket in nothing else.
	byKernel = dataPath{"eBPF", "socket", "kernel"}
)

// start runs an agent on each host, with the same settings on every wire.
func (p dataPath) start(t testing.TB, settings string, hosts ...*host) {
	for _, h := range hosts {
		h.StartAgent(append(p.flags(t), "--link", p.link("to-*,"+settings))...)
	}
}

func (p dataPath) flags(t testing.TB) []string {
	if p.ingress == "tun" {
		needTUN(t)
	}
	if p.fastPath == "kernel" {
		needBPF(t)
	}
	return []string{"--fast-path", p.fastPath}
}

func (p dataPath) link(settings string) string {
	return strings.TrimSuffix(settings, ",") + ",ingress=" + p.ingress
}

func needBPF(t testing.TB) {
	probe, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.LRUHash, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		labtest.Skip(t, "needs to load eBPF: "+err.Error())
	}
	_ = probe.Close()
}

// onBothPaths runs test outside the kernel and in it.
func onBothPaths(t *testing.T, test func(*testing.T, dataPath)) {
	for _, p := range []dataPath{byTUN, byKernel} {
		t.Run(p.name, func(t *testing.T) { test(t, p) })
	}
}

// expectPath waits until the router's one stream is forwarded where p says.
func (b *bed) expectPath(router *host, p dataPath) {
	b.Eventually(router.Name+" forwards by "+p.name, func() bool {
		streams := b.streams(router)
		return len(streams) == 1 && streams[0].Path == p.fastPath
	})
}
