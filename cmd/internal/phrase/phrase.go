// Package phrase puts values into words, so that the commands say things alike.
package phrase

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/st2-net/st2/flowspec"
)

// Bytes writes a count in powers of 1000.
func Bytes(n uint64) string {
	switch {
	case n >= 1e9:
		return fmt.Sprintf("%.2f GB", float64(n)/1e9)
	case n >= 1e6:
		return fmt.Sprintf("%.1f MB", float64(n)/1e6)
	case n >= 1e3:
		return fmt.Sprintf("%.1f kB", float64(n)/1e3)
	}
	return fmt.Sprintf("%d B", n)
}

// Count writes a number with a noun whose plural ends in s.
func Count(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Spec gives the rate and size, and any precedence.
func Spec(spec flowspec.Spec) string {
	text := fmt.Sprintf("%v in packets of up to %d bytes", spec.Rate(), spec.Size())
	if spec.BestEffort() {
		text += " (unreserved where it crosses plain IP)"
	}
	if spec.Precedence != 0 {
		text += fmt.Sprintf(", precedence %d", spec.Precedence)
	}
	return text
}

// Path is a further line on the path's delay and reliability, if they are worth one.
func Path(spec flowspec.Spec) string {
	// Less than this is mostly the agents' own delay in answering each other.
	const noticeable = 10
	lossy := spec.Reliability != 0 && !spec.BestEffort()
	if spec.AccdMeanDelay < noticeable && spec.LimitOnDelay == 0 && !lossy {
		return ""
	}
	text := fmt.Sprintf("\n  by a path with delay %d ms, jitter %.0f ms", spec.AccdMeanDelay, math.Sqrt(float64(spec.AccdDelayVariance)))
	if lossy {
		text += fmt.Sprintf(", reliability %.1f%%", float64(spec.Reliability)*100/256)
	}
	return text
}

// Saying is a clause for UserData, if there is any. It comes from another host,
// so nothing in it reaches a terminal unescaped.
func Saying(data []byte) string {
	switch {
	case len(data) == 0:
		return ""
	case utf8.Valid(data):
		return fmt.Sprintf(", saying %q", data)
	}
	return fmt.Sprintf(", saying %#x", data)
}

// Escaped writes whatever in text is not printable as a Go escape.
func Escaped(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if char := text[:size]; strconv.IsPrint(r) && utf8.ValidString(char) {
			out.WriteString(char)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(char), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// Route is a clause for a recorded route, if there is one.
func Route(route []netip.Addr) string {
	if len(route) == 0 {
		return ""
	}
	hops := make([]string, len(route))
	for i, hop := range route {
		hops[i] = hop.String()
	}
	return ", route " + strings.Join(hops, " > ")
}
