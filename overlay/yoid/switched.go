package yoid

import (
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Switches (YTMP 8.4), as the member that is asked to give way.

func (n *node) onSwitch(in *incoming) {
	if !in.direct || in.conn == nil {
		return
	}
	s := &switching{done: func(result outcome) {
		if result != joined {
			n.reply(in, &wire.Message{Subtype: wire.SwitchRejected})
		}
	}}
	if target := in.JoinTarget; !n.isSteady() || !target.Known() || target.ID == n.parent().ID || target.ID == n.self.ID {
		s.done(refused)
		return
	}
	n.switching = s
	n.inquire(in.JoinTarget, 0, func(target *report) {
		if n.goesOn(s, target != nil && n.couldBeParent(target) && n.parent() != nil) {
			n.weighSwitch(s, in, target)
		}
	})
}

func (n *node) weighSwitch(s *switching, in *incoming, choice *report) {
	// An emergency is one only while the asker overfills our own parent.
	willing, change := len(choice.path) > 0 && choice.path[0].ID == n.parent().ID, (*time.Duration)(nil)
	if in.Subtype&wire.SwitchCoordinated != 0 {
		choice = n.nearestOr(choice)
		benefit := n.parent().conn.rtt - choice.rtt
		willing, change = n.isWorthwhile(in, choice, benefit), ownChange(in, benefit)
	}
	switch {
	case !n.goesOn(s, willing):
	case in.Subtype&wire.SwitchPreliminary != 0:
		n.reply(in, &wire.Message{Subtype: wire.SwitchWilling, Benefit: change})
		n.endSwitch(s, joined)
	default:
		n.giveWay(s, in, choice, change)
	}
}

// nearestOr gives a relative that is nearer than the member on offer, and no worse a place, if there is one.
func (n *node) nearestOr(offered *report) *report {
	for _, r := range n.relatives {
		if r.rtt < offered.rtt && costUnder(r.report) <= costUnder(offered) {
			offered = r.report
		}
	}
	return offered
}

// isWorthwhile weighs all links alike: together they must get significantly shorter.
func (n *node) isWorthwhile(in *incoming, choice *report, benefit time.Duration) bool {
	if in.Benefit == nil || choice.rtt == wire.UnknownRTT || n.parent().conn.rtt == wire.UnknownRTT || n.isTooDeep(choice) {
		return false
	}
	return *in.Benefit > 0 && n.isSignificant(*in.Benefit+benefit, *in.Benefit)
}

// ownChange is reported only by the asker's child, whose loss the other switched member must weigh too.
func ownChange(in *incoming, benefit time.Duration) *time.Duration {
	if in.Subtype&wire.SwitchReserve != 0 {
		return nil
	}
	return &benefit
}

func (n *node) giveWay(s *switching, in *incoming, to *report, benefit *time.Duration) {
	terms := moveTerms{released: func() { n.reply(in, &wire.Message{Subtype: wire.SwitchAccepted, Benefit: benefit}) }}
	if in.Subtype&wire.SwitchReserve != 0 {
		terms.bequeath = in.source
	}
	n.moveReserved(s, to.Member, terms, reservedTries, func(result outcome) { n.endSwitch(s, result) })
}
