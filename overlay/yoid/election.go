package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Electing a head (YTMP 9.4).

const maxDisqualified = 16

// run counts one candidate's announcements in a row.
type run struct {
	count int
	since time.Duration
}

// add reports whether the run is now long enough to win.
func (r *run) add(now, span time.Duration) bool {
	if r.count++; r.count == 1 {
		r.since = now
	}
	return r.count >= pingsForDeath && now-r.since >= span
}

type electionState struct {
	// frozenAge keeps our qualifications from changing during an election.
	frozenAge     uint16
	ownRun        run
	electionTimer *timer

	// favorite is the best candidate of late, who must become head before expectTimer fires.
	favorite      standing
	favoriteRun   run
	favoriteHeard time.Duration
	expectTimer   *timer
	disqualified  []wire.ID
}

func (n *node) stand(speakNow bool) {
	if (n.oneWay || n.config.assigned) && !n.leaving {
		// Nobody could hear the one, and nobody could beat the other.
		n.becomeHead()
		return
	}
	n.electionState = electionState{frozenAge: n.ownStanding().says.Age}
	n.role, n.pings, n.dirty = candidate, 0, true
	if n.stop(&n.pingTimer); speakNow {
		n.campaign()
	} else {
		n.after(&n.electionTimer, n.shortWait(), n.campaign)
	}
}

func (n *node) campaign() {
	if n.leaving {
		return
	}
	if n.announce(0); n.ownRun.add(n.now, n.electionTime) {
		n.becomeHead()
	} else {
		n.after(&n.electionTimer, n.shortWait(), n.campaign)
	}
}

func (n *node) withdraw() {
	if n.role == candidate {
		n.role, n.dirty = foot, true
	}
	n.stop(&n.electionTimer)
	n.stop(&n.expectTimer)
}

func (n *node) onCandidate(other standing) {
	if n.role == foot && n.heldDown() {
		return
	}
	if n.role == foot {
		n.stand(false)
	}
	if n.role == head || slices.Contains(n.disqualified, other.ID) || !other.outranks(n.ownStanding()) {
		return
	}
	n.ownRun = run{}
	n.after(&n.electionTimer, n.shortWait(), n.campaign)
	if other.ID != n.favorite.ID && (!n.favorite.Known() || other.outranks(n.favorite) || n.now-n.favoriteHeard > n.electionTime) {
		n.favorite, n.favoriteRun = other, run{}
		n.stop(&n.expectTimer)
	}
	if other.ID != n.favorite.ID {
		return
	}
	if n.favoriteHeard = n.now; n.favoriteRun.add(n.now, n.electionTime) && !n.expectTimer.Running() {
		n.after(&n.expectTimer, n.between(n.expectHead, 2*n.expectHead), n.disqualifyFavorite)
	}
}

func (n *node) disqualifyFavorite() {
	n.disqualified = append(n.disqualified[max(0, len(n.disqualified)+1-maxDisqualified):], n.favorite.ID)
	n.favorite = standing{}
}
