package yoid

import (
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Switches (YTMP 8.4), as the member that is asked to give way.

func (n *node) onSwitch(in *incoming) {
	if !in.direct || !n.isSteady() || !in.JoinTarget.Known() || in.JoinTarget.ID == n.parent().ID {
		n.reply(in, &wire.Message{Subtype: wire.SwitchRejected})
		return
	}
	s := &switching{done: func(result outcome) {
		if result != joined {
			n.reply(in, &wire.Message{Subtype: wire.SwitchRejected})
		}
	}}
	n.switching = s
	n.inquire(in.JoinTarget, 0, func(target *report) {
		if !n.goesOn(s, target != nil && n.couldBeParent(target)) {
			return
		}
		if in.Subtype&wire.SwitchCoordinated == 0 {
			n.giveWay(s, in, target, nil)
			return
		}
		choice := n.nearestOr(target)
		benefit := n.parent().conn.rtt - choice.rtt
		switch {
		case !n.goesOn(s, n.isWorthwhile(in, choice, benefit)):
		case in.Subtype&wire.SwitchPreliminary != 0:
			n.reply(in, &wire.Message{Subtype: wire.SwitchWilling, Benefit: ownChange(in, benefit)})
			n.endSwitch(s, joined)
		default:
			n.giveWay(s, in, choice, ownChange(in, benefit))
		}
	})
}

// nearestOr gives a relative that is nearer than the member on offer, if there is one.
func (n *node) nearestOr(offered *report) *report {
	for _, r := range n.relatives {
		if r.rtt < offered.rtt {
			offered = r.report
		}
	}
	return offered
}

// isWorthwhile weighs all links alike: together they must get significantly shorter.
func (n *node) isWorthwhile(in *incoming, choice *report, benefit time.Duration) bool {
	if in.Benefit == nil || choice.rtt == wire.UnknownRTT || n.parent().conn.rtt == wire.UnknownRTT || len(choice.path) >= max(maxDepth, len(n.path)) {
		return false
	}
	return *in.Benefit > 0 && n.isGain(*in.Benefit, -benefit)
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
