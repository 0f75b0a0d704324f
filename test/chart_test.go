package test

import (
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
)

var redraw = flag.Bool("redraw", false, "write docs/forwarding.svg")

func TestTheChartShowsThePublishedFigures(t *testing.T) {
	const path = "../docs/forwarding.svg"
	_, page, _ := strings.Cut(string(must(os.ReadFile("../docs/performance.md"))), "### 160-byte payloads")
	page, _, _ = strings.Cut(page, "###")
	ratios := map[string]float64{}
	for line := range strings.Lines(page) {
		if cells := strings.Split(line, " | "); len(cells) > 2 {
			if ratio, err := strconv.ParseFloat(cells[2], 64); err == nil {
				ratios[strings.TrimPrefix(cells[0], "| ")] = ratio
			}
		}
	}
	names := []string{"socat", "srt-live-transmit", "TUN", "socket", "Kernel IPv4", "eBPF", "TUN, 8 outputs", "socket, 8 outputs", "eBPF, 8 outputs"}
	for _, name := range names {
		if ratios[name] == 0 {
			t.Fatalf("the table has no row for %s", name)
		}
	}
	drawn := chart(names, ratios)
	if *redraw {
		if err := os.WriteFile(path, []byte(drawn), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if kept, err := os.ReadFile(path); err != nil || string(kept) != drawn {
		t.Error("the chart is out of date: run make chart")
	}
}

func chart(names []string, ratios map[string]float64) string {
	const width, left, top, row, perRatio = 720, 150, 44, 26, 150
	bottom := top + row*len(names)
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#222">`+"\n", width, bottom+12)
	svg.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	svg.WriteString(`<text x="12" y="24" font-size="15">160-byte packets delivered each second, as a multiple of the kernel's IPv4 forwarding</text>` + "\n")
	fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#ccc"/>`+"\n", left+perRatio, top-4, bottom)
	for i, name := range names {
		y, length, color := top+i*row, int(ratios[name]*perRatio), "#999"
		if goals[name] != 0 {
			color = "#1b6ec2"
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%d" height="18" fill="%s"/><text x="%d" y="%d">%.2f</text>`+"\n",
			left-8, y+14, name, left, y, length, color, left+length+6, y+14, ratios[name])
	}
	return svg.String() + "</svg>\n"
}
