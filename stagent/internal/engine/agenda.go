package engine

// agenda is work that handlers put off until their input is dealt with. That
// keeps them from re-entering one another, and lets targets that share a fate
// share a message.
type agenda struct {
	unplaced []*target
	refused  []refused
	// shrunk hops have lost a target, and may reserve more than they need.
	shrunk ordered[*hop, *hop]
	// negotiating sets of next hops may be ready for their next step.
	negotiating ordered[*negotiation, *negotiation]
	// emptied streams have lost a target or a drain, and may have no more.
	emptied ordered[StreamID, *stream]
	// unblocked neighbors have room in their window of requests.
	unblocked ordered[Via, *neighbor]
	// These need a new forwarding entry at the next Flush.
	changed  ordered[StreamID, *stream]
	reversed ordered[StreamID, *reverse]
}

// settle does the work on the agenda. Every exported method ends with it.
func (e *Engine) settle() {
	a := &e.agenda
	for a.shrunk.len()+len(a.unplaced)+a.negotiating.len() > 0 {
		for _, h := range a.shrunk.take() {
			e.trimReservation(h)
		}
		targets := a.unplaced
		a.unplaced = nil
		e.place(targets)
		for _, n := range a.negotiating.take() {
			e.negotiate(n)
		}
	}
	e.sendRefusals()
	for _, s := range a.emptied.take() {
		e.retireIfEmpty(s)
	}
	for _, nb := range a.unblocked.take() {
		e.sendBacklog(nb)
	}
}

func (e *Engine) changed(s *stream) { e.agenda.changed.put(s.id, s) }

// groupBy splits items by key, keeping the order of first appearance.
func groupBy[T any, K comparable](items []T, key func(T) K) [][]T {
	if len(items) == 1 {
		return [][]T{items}
	}
	var groups [][]T
	index := map[K]int{}
	for _, item := range items {
		k := key(item)
		i, ok := index[k]
		if !ok {
			i, index[k] = len(groups), len(groups)
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], item)
	}
	return groups
}
