package test

import (
	"syscall"
	"testing"
	"time"
)

// fork is O, R, and beyond it T1 at 10.0.2.2 and T2 at 10.0.3.2.
func (b *bed) fork() (origin, router, first *host) {
	hosts := b.chain("O", "R", "T1")
	b.Wire(3, hosts[1], b.Host("T2"))
	hosts[0].Via("10.0.1.2", 0, "10.0.3.0/24")
	return hosts[0], hosts[1], hosts[2]
}

// crashes returns how long the feed took to come back after each restart.
func crashes(t testing.TB, flags ...string) (afterRouter, afterTarget time.Duration) {
	b := newBed(t)
	origin, router, target := b.fork()
	flags = append(flags, "--link", "to-*,rate=100M")
	for _, h := range b.Hosts {
		h.StartAgent(flags...)
	}
	c := b.offerBroadcast("10.0.2.2", "10.0.3.2", "--retry").start()
	restart := func(h *host) time.Duration {
		h.Run("st-agent", flags...).Expect(1, "another st-agent is running")
		c.t1.AwaitFlow(c.feed)
		h.Agent.Stop(syscall.SIGKILL, killed)
		started := time.Now()
		h.StartAgent(flags...)
		h.Agent.Await("did not stop cleanly")
		c.t1.AwaitFlow(c.feed)
		c.t2.AwaitFlow(c.feed)
		return time.Since(started)
	}

	afterTarget = restart(target)
	if lost := c.t2.Missing(); lost > 0 {
		t.Errorf("T1's crash cost T2 %d datagrams", lost)
	}
	afterRouter = restart(router)
	b.awaitStream(router, 2)
	c.t1.Finish(c.feed)
	c.t2.Finish(c.feed)

	origin.Agent.Stop(syscall.SIGKILL, killed)
	c.origin.Expect(1)
	b.awaitEmpty()
	return afterRouter, afterTarget
}

func TestAFeedReturnsAfterCrashesAndIsFreedWhenItsOriginDies(t *testing.T) {
	t.Parallel()
	crashes(t, "--hold-down", "1s")
}

const defaultHoldDown = 10 * time.Second

func BenchmarkRestart(b *testing.B) {
	afterRouter, afterTarget := crashes(b)
	within(b, "after the router's crash the feed is back in", afterRouter, defaultHoldDown+5*time.Second)
	within(b, "after the target's crash the feed is back in", afterTarget, defaultHoldDown+5*time.Second)
}
