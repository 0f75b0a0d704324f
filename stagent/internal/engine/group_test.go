package engine_test

import (
	"testing"

	"github.com/st2-net/st2/scmp"
)

// Groups of streams (section 3.7.3).

func TestStreamsThatShareBandwidthReserveForTheLargest(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 group=share as=small
		R>X CONNECT X relation=1
		open S X:2 group=share as=large rate=128k
		open R X:3 group=share as=local rate=128k
		settle
		data small reaches X
		data large reaches X:2
		data local reaches X:3
		reserved S first 145.6k
		reserved R second 145.6k

		abort large
		abort local
		settle
		reserved R second 72.8k
		abort small
		settle
		empty
	`)
}

func TestOtherSubgroupsAndRelationsShareNothing(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 group=share/1
		open S X:2 group=share/2
		settle
		open S X:3 group=unknown/1
		R>X CONNECT X:3 relation=77
		settle
		reserved R second 218.4k
	`)
}

func TestStreamsThatGoTogetherArePreemptedTogether(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 group=together as=audio
		open S X:2 as=bystander
		open S X:3 group=together as=video
		settle
		open S X:4 precedence=1
		S hears refused X:3 StreamPreempted
		S hears refused X StreamPreempted
		S hears accepted X:4
		data bystander reaches X:2
		reserved R second 145.6k
		settle
	`)
}

func TestGroupNamesDifferFromEachOtherAndFromStreams(t *testing.T) {
	s := play(t, line, `listen X`, `open S X`, `settle`)
	n := s.node("S")
	seen := map[scmp.Name]bool{s.streams["S"].name: true}
	for range 1000 {
		name := must(n.NewGroupName(n.now(), s.address("X")))
		if seen[name] || name.Addr != s.address("S") {
			t.Fatalf("got %v after %d others", name, len(seen))
		}
		seen[name] = true
	}
	s.play(`abort S`, `settle`, `empty`)
}
