package flowspec

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Rate is a number of bits per second.
type Rate uint64

// maxRate keeps every product of a rate, a size and a unit within 64 bits.
const maxRate Rate = 10e12

var (
	ratePattern  = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*([kKmMgGtT]?)\s*(\S*)$`)
	ratePrefixes = map[string]int64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
)

// ParseRate reads a positive rate in powers of 1000: "64k", "1.5G", "4 Mbit/s"
// or "4mbps". A unit that could mean bytes, as in "4MB", is an error.
func ParseRate(text string) (Rate, error) {
	parts := ratePattern.FindStringSubmatch(strings.Join(strings.Fields(text), " "))
	if parts == nil {
		return 0, notARate(text)
	}
	number, prefix, unit := parts[1], parts[2], parts[3]
	value, _ := new(big.Rat).SetString(number) // The pattern admits only decimals.
	value.Mul(value, big.NewRat(ratePrefixes[strings.ToLower(prefix)], 1))
	whole := new(big.Int).Quo(value.Num(), value.Denom())
	if !whole.IsUint64() || Rate(whole.Uint64()) > maxRate {
		return 0, fmt.Errorf("rate %q is too high: the most is %v", text, maxRate)
	}
	rate := Rate(whole.Uint64())

	lower := strings.ToLower(unit)
	switch {
	case unit == "B", unit == "B/s", unit == "Bps", strings.HasPrefix(lower, "byte"):
		return 0, fmt.Errorf("rate %q could mean bits or bytes: write %s%s for bits per second, or %q for that many bytes",
			text, number, prefix, (8 * rate).String())
	case !isBitUnit(lower):
		return 0, notARate(text)
	case rate == 0:
		return 0, fmt.Errorf("rate %q is less than one bit per second: write a rate such as 64k or 4M", text)
	}
	return rate, nil
}

func isBitUnit(unit string) bool {
	switch unit {
	case "", "b", "b/s", "bps", "bit", "bits", "bit/s", "bits/s", "bit/sec", "bits/sec":
		return true
	}
	return false
}

func notARate(text string) error {
	return fmt.Errorf("%q is not a rate: write bits per second, such as 64k, 4M or 1.5G", text)
}

// String gives the rate to four significant digits, as in "41.28 Mbit/s".
func (r Rate) String() string {
	value, prefix := float64(r), ""
	for _, next := range []string{"k", "M", "G", "T"} {
		if value < 999.95 {
			break
		}
		value, prefix = value/1000, next
	}
	return strconv.FormatFloat(value, 'g', 4, 64) + " " + prefix + "bit/s"
}
