package yoid

// The ceiling on background traffic (YTMP 8.7, 11.7). The application's frames earn credit,
// and every control frame costs its size, to its sender and to its receiver alike. So a
// member pays for the replies that it asks for, and one that others keep busy probes less.

const (
	// A probe starts only with about enough for its anycast and its first inquiries.
	probeCredit = 4 << 10
	// maxCredit bounds a burst, and maxDebt how long an upheaval puts probing off.
	maxCredit, maxDebt = 32 << 10, 256 << 10
)

type budget struct {
	// credit is in hundredths of a byte, so that small frames earn no more than their share.
	credit int
	// charged is how much of the station's upkeep has been taken from it.
	charged uint64
	// earning is set from the first application frame. Joining is not held against that.
	earning bool
}

func (n *node) earn(bytes int) {
	n.balance()
	n.credit, n.earning = min(n.credit+bytes*n.sharePercent, 100*maxCredit), true
}

// balance is the credit in bytes.
func (n *node) balance() int {
	if n.earning {
		n.credit = max(n.credit-100*int(min(n.upkeep-n.charged, maxCredit+maxDebt)), -100*maxDebt)
	}
	n.charged = n.upkeep
	return n.credit / 100
}
