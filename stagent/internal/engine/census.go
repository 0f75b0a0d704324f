package engine

// Census counts streams by role and targets by state, in the words of package
// status. It is far cheaper than describing each stream.
func (e *Engine) Census() (streams, targets map[string]int) {
	streams = map[string]int{"origin": 0, "router": 0, "target": 0}
	targets = map[string]int{"pending": 0, "accepted": 0, "repairing": 0}
	for s := range e.streams.all() {
		streams[s.role()]++
		for t := range s.targets.all() {
			targets[t.status().State]++
		}
	}
	return streams, targets
}

func (s *stream) role() string {
	switch {
	case s.up == nil:
		return "origin"
	case s.hops.len() == 0 && s.deliveries.len() > 0:
		return "target"
	}
	return "router"
}
