package decode

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/scmp"
)

// Sizes in pixels.
const (
	gutter    = 190
	margin    = 90
	laneGap   = 440
	top       = 56
	rowHeight = 44
	// Glyph widths of a monospace font, for the two lines of an arrow.
	headlineGlyph, detailGlyph = 7.3, 6.1
)

const ink, faint, alarm = "#1f2933", "#616e7c", "#b42318"

type canvas struct{ bytes.Buffer }

// WriteSVG draws the exchange, and says how many messages it drew and had no room for.
func (d *Diagram) WriteSVG(w io.Writer) (drawn, omitted int, err error) {
	lanes, arrows, omitted := d.layOut()
	width, bottom := laneX(max(len(lanes), 2)-1)+margin, top+rowHeight*len(arrows)+rowHeight/2
	var c canvas
	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="DejaVu Sans Mono, Menlo, Consolas, monospace">`, width, bottom+34)
	c.printf(`<title>SCMP exchange</title><rect width="100%%" height="100%%" fill="#fff"/>`)
	for i, name := range lanes {
		c.lane(laneX(i), bottom, name)
	}
	for i, a := range arrows {
		c.arrow(top+rowHeight*i+rowHeight/2+4, a)
	}
	caption := phrase.Count(uint64(len(arrows)), "SCMP message") + ". HELLOs and data are left out."
	if omitted > 0 {
		caption += fmt.Sprintf(" %d more did not fit.", omitted)
	}
	c.text(12, bottom+22, "start", 11, faint, caption)
	c.printf(`</svg>`)
	_, err = c.WriteTo(w)
	return len(arrows), omitted, err
}

func laneX(i int) int { return gutter + i*laneGap }

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(&c.Buffer, format+"\n", args...) }

func (c *canvas) text(x, y int, anchor string, size int, color, text string) {
	c.printf(`<text x="%d" y="%d" text-anchor="%s" font-size="%d" fill="%s">%s</text>`, x, y, anchor, size, color, escape(text))
}

func escape(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // A Builder never fails.
	return escaped.String()
}

func (c *canvas) lane(x, bottom int, name string) {
	c.printf(`<path d="M%d 40V%d" stroke="#cbd2d9"/>`, x, bottom)
	c.printf(`<rect x="%d" y="12" width="168" height="28" rx="4" fill="#e4ecf7" stroke="#9fb3c8"/>`, x-84)
	c.text(x, 30, "middle", 12, ink, shorten(name, 22))
}

func (c *canvas) arrow(y int, a arrow) {
	m, from, to := a.message(), laneX(a.from), laneX(a.to)
	if from == to {
		// An agent that sends to itself gets a stub, toward wherever there is room.
		if to = from - laneGap/2; a.from == 0 {
			to = from + laneGap/2
		}
	}
	color, dashes, label := ink, "none", headline(m)
	if isBadNews(a.Packet) {
		color = alarm
	}
	if m.Op == scmp.Ack || m.Op == scmp.HIDApprove || m.Op == scmp.HIDReject || m.Op == scmp.StatusResponse {
		dashes = "5 3"
	}
	if a.Kind == kindMalformed {
		label = "malformed " + label
	}
	if a.repeated {
		label += " (again)"
	}
	head := 9
	if to > from {
		head = -9
	}
	c.printf(`<g><title>%s</title>`, escape(fmt.Sprintf("frame %d: %s", a.Frame, a.describe())))
	c.text(12, y+4, "start", 11, faint, fmt.Sprintf("%10.6f s", a.elapsed.Seconds()))
	c.printf(`<path d="M%d %dH%d" stroke="%s" stroke-dasharray="%s"/>`, from, y, to, color, dashes)
	c.printf(`<path d="M%d %dl%d -4v8z" fill="%s"/>`, to, y, head, color)
	room := float64(max(from-to, to-from) - 16)
	c.text((from+to)/2, y-6, "middle", 12, color, shorten(label, int(room/headlineGlyph)))
	c.text((from+to)/2, y+14, "middle", 10, faint, shorten(gist(m), int(room/detailGlyph)))
	c.printf(`</g>`)
}

func isBadNews(p *Packet) bool {
	m := p.message()
	return p.Kind == kindMalformed || m.Op == scmp.HIDReject || m.Reason != scmp.NoError && m.Reason != scmp.ApplDisconnect
}

// gist is the little that fits under an arrow. The arrow's tooltip has the rest.
func gist(m *scmp.Message) string {
	parts := options(m)
	for _, p := range m.Params {
		switch p.(type) {
		case scmp.TargetList, scmp.FlowSpec, scmp.NextHop, scmp.MulticastAddress:
			parts = append(parts, describeParam(p))
		}
	}
	return strings.Join(parts, ", ")
}

func shorten(text string, limit int) string {
	if runes := []rune(text); len(runes) > limit {
		return string(runes[:limit-1]) + "…"
	}
	return text
}
