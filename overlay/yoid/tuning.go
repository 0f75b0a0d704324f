package yoid

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/st2-net/st2/internal/spell"
	"github.com/st2-net/st2/overlay/internal/core"
)

// tuning holds the protocol's timers, already scaled by the heartbeat, and its constants.
// docs/yoid.md says what each is for.
type tuning struct {
	ping, dead, queryWait, errorGap, expiryWindow, expiryPause  time.Duration
	emptyListWait, rootPeriod, treeFull, overfullGrace          time.Duration
	quitSpread, childrenWait, reserveTime, headReserveTime      time.Duration
	intentWait, forcedRetry, voluntaryRetry, loopRetry          time.Duration
	searchFirst, searchLast, switchWait, lingerTime, gapWait    time.Duration
	meshShort, meshFull, pairLife, clusterMesh                  time.Duration
	headSilence, shortTimer, electionTime, holdDown, expectHead time.Duration
	footLong, footShort, footCheck, announceGap, lonelyPeriod   time.Duration
	nackDelay, nackRetry, firstBeat, lastBeat                   time.Duration

	firstHops, anycastHops, meshWanted, meshMost, listSize, rootMisses, relativesWanted int
	gainPercent, gainMicros, sharePercent, replayBytes, packetsHeld, nackTries          int
}

type timerSetting struct {
	field  *time.Duration
	preset time.Duration
}

type countSetting struct {
	field               *int
	preset, least, most int
}

func (t *tuning) timers() map[string]timerSetting {
	const ms, s, m = time.Millisecond, time.Second, time.Minute
	return map[string]timerSetting{
		"ping": {&t.ping, 2 * s}, "dead": {&t.dead, 8 * s}, "query-wait": {&t.queryWait, 5 * s}, "error-gap": {&t.errorGap, 2 * s},
		"expiry-window": {&t.expiryWindow, 10 * s}, "expiry-pause": {&t.expiryPause, 3 * s},
		"empty-list-wait": {&t.emptyListWait, 3 * s}, "root-period": {&t.rootPeriod, 10 * s},
		"tree-full": {&t.treeFull, 5 * s}, "overfull-grace": {&t.overfullGrace, 30 * s},
		"quit-spread": {&t.quitSpread, 10 * s}, "children-wait": {&t.childrenWait, 45 * s},
		"reservation": {&t.reserveTime, 2 * m}, "head-reservation": {&t.headReserveTime, 4 * m},
		"intent-wait": {&t.intentWait, 30 * s}, "forced-retry": {&t.forcedRetry, 30 * s},
		"voluntary-retry": {&t.voluntaryRetry, 2 * m}, "loop-retry": {&t.loopRetry, 30 * s},
		"search-first": {&t.searchFirst, 5 * s}, "search-last": {&t.searchLast, 10 * m}, "switch-wait": {&t.switchWait, 2 * m},
		"linger": {&t.lingerTime, 500 * ms}, "gap-wait": {&t.gapWait, 15 * s},
		"mesh-short": {&t.meshShort, 3 * s}, "mesh-full": {&t.meshFull, 5 * m}, "pair-life": {&t.pairLife, 15 * m}, "cluster-mesh": {&t.clusterMesh, 5 * m},
		"head-silence": {&t.headSilence, 10 * s}, "short-timer": {&t.shortTimer, 3 * s}, "election": {&t.electionTime, 24 * s},
		"hold-down": {&t.holdDown, 30 * s}, "expect-head": {&t.expectHead, 40 * s},
		"foot-long": {&t.footLong, 20 * m}, "foot-short": {&t.footShort, 5 * s}, "foot-check": {&t.footCheck, m},
		"announce-gap": {&t.announceGap, 10 * s}, "lonely": {&t.lonelyPeriod, 60 * m},
		"nack-delay": {&t.nackDelay, 5 * ms}, "nack-retry": {&t.nackRetry, 100 * ms}, "first-beat": {&t.firstBeat, 50 * ms}, "last-beat": {&t.lastBeat, s},
	}
}

func (t *tuning) counts() map[string]countSetting {
	return map[string]countSetting{
		"hop-count": {&t.firstHops, 64, 2, maxHops}, "anycast-hops": {&t.anycastHops, 5, 1, 32},
		"mesh-links": {&t.meshWanted, 3, 0, 16}, "mesh-most": {&t.meshMost, 10, 0, 64},
		"list-size": {&t.listSize, 10, 1, 100}, "root-misses": {&t.rootMisses, 3, 0, 100}, "relatives": {&t.relativesWanted, 2, 0, 8},
		"gain-percent": {&t.gainPercent, 20, 1, 100}, "gain-us": {&t.gainMicros, 2000, 1, 1 << 24}, "share-percent": {&t.sharePercent, 10, 0, 100},
		"replay-bytes": {&t.replayBytes, 4 << 20, 0, maxReplayBytes}, "packets-held": {&t.packetsHeld, 4096, 64, 1 << 16}, "nack-tries": {&t.nackTries, 5, 1, 100},
	}
}

// newTuning applies changes, whose timers are given as for a heartbeat of 2 s.
func newTuning(heartbeat time.Duration, changes map[string]string) (*tuning, error) {
	pace, err := core.NewHeartbeat(heartbeat)
	if err != nil {
		return nil, err
	}
	t := &tuning{}
	timers, counts := t.timers(), t.counts()
	for _, timer := range timers {
		*timer.field = pace.Scale(timer.preset)
	}
	for _, count := range counts {
		*count.field = count.preset
	}
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		if timer, ok := timers[name]; ok {
			d, err := time.ParseDuration(changes[name])
			if *timer.field = pace.Scale(d); err != nil || d < time.Millisecond || d > 24*time.Hour {
				return nil, fmt.Errorf("%s must be a time from 1ms to 24h, such as %v, not %q", name, timer.preset, changes[name])
			}
		} else if count, ok := counts[name]; ok {
			if *count.field, err = strconv.Atoi(changes[name]); err != nil || *count.field < count.least || *count.field > count.most {
				return nil, fmt.Errorf("%s must be a number from %d to %d, not %q", name, count.least, count.most, changes[name])
			}
		} else {
			names := append(slices.Sorted(maps.Keys(timers)), slices.Sorted(maps.Keys(counts))...)
			return nil, fmt.Errorf("there is no timer or constant %q: %s", name, spell.Hint(name, names, ""))
		}
	}
	return t, nil
}
