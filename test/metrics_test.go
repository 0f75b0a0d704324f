package test

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

const metricsAt = "127.0.0.1:9190"

// samples are by series, as in st_streams{role="origin"}.
type samples map[string]float64

func (s samples) sum(name string) (total float64) {
	for series, value := range s {
		if series == name || strings.HasPrefix(series, name+"{") {
			total += value
		}
	}
	return total
}

func (b *bed) scrape(h *host) samples {
	transport := &http.Transport{DisableKeepAlives: true, DisableCompression: true}
	transport.DialContext = func(_ context.Context, network, at string) (conn net.Conn, err error) {
		err = h.Do(func() (err error) {
			conn, err = net.Dial(network, at)
			return err
		})
		return conn, err
	}
	response, err := (&http.Client{Transport: transport}).Get("http://" + metricsAt + "/metrics")
	b.Must(err)
	defer func() { _ = response.Body.Close() }()
	body, all := string(must(io.ReadAll(response.Body))), samples{}
	if response.StatusCode != http.StatusOK {
		b.t.Fatalf("%s: %s: %s", h.Name, response.Status, body)
	}
	for line := range strings.Lines(body) {
		if at := strings.LastIndex(line, " "); line[0] != '#' {
			all[line[:at]] = must(strconv.ParseFloat(strings.TrimSpace(line[at:]), 64))
		}
	}
	return all
}

func (b *bed) expectSamples(h *host, want samples) {
	b.t.Helper()
	got := b.scrape(h)
	for series, value := range want {
		if _, there := got[series]; !there || got[series] != value {
			b.t.Errorf("%s: %s is %v (present: %v), not %v", h.Name, series, got[series], there, value)
		}
	}
}

func TestMetricsFollowAStreamAndOutlastIt(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	for _, h := range hosts {
		start(h, "--link to-*,rate=10M --metrics "+metricsAt)
	}
	receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
	sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "8k", "--size", "1000", "--burst", "10420", "udp://127.0.0.1:5000")
	sender.Await("accepted")
	in := b.udp(hosts[0], 0)
	for range 60 {
		must(in.WriteTo(make([]byte, 1000), loopback(5000)))
	}
	var passed float64
	b.Eventually("all are counted", func() bool {
		s := b.streams(hosts[0])[0]
		passed = float64(s.Packets)
		return s.Packets+s.Drops["over_rate"] == 60 && b.streams(hosts[2])[0].Packets == s.Packets
	})
	b.expectSamples(hosts[1], samples{
		`st_streams{role="router"}`: 1, `st_streams{role="origin"}`: 0, `st_targets{state="accepted"}`: 1, "st_streams_ended_total": 0,
		`st_link_up{kind="link",link="to-T"}`: 1, `st_link_rate_bits_per_second{link="to-T"}`: 10e6, `st_neighbors{link="to-O",state="up"}`: 1,
		`st_link_reserved_bits_per_second{link="to-T"}`: float64(b.link(hosts[1], "to-T").Reserved), "st_stream_bytes_total": 1000 * passed,
	})
	sender.Stop(syscall.SIGINT, 1)
	receiver.Expect(1)
	b.awaitEmpty()
	b.expectSamples(hosts[0], samples{`st_stream_drops_total{reason="over_rate"}`: 60 - passed, `st_stream_packets_total{path="user"}`: passed})
	b.expectSamples(hosts[1], samples{
		`st_streams{role="router"}`: 0, `st_targets{state="accepted"}`: 0, "st_streams_ended_total": 1,
		`st_link_reserved_bits_per_second{link="to-T"}`: 0, "st_stream_bytes_total": 1000 * passed, "st_stream_copies_total": passed,
	})
}

func TestFaultsInTheMetricsAddressAreExplained(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	h := b.Host("A")
	h.Run("st-agent", "--metrics", "9190").Expect(2, "write 127.0.0.1:9190")
	b.Must(os.WriteFile(b.Path("a.toml"), []byte(`metrics = "`+metricsAt+`"`), 0o600))
	h.StartAgent("--config", "a.toml")
	h.Run("st-agent", "--socket", b.Path("other.sock"), "--metrics", metricsAt).Expect(1, "cannot serve metrics", "address already in use")
	b.Must(os.WriteFile(b.Path("a.toml"), nil, 0o600))
	b.Must(h.Agent.Signal(syscall.SIGHUP))
	h.Agent.Await("metrics cannot change while the agent runs")
	b.expectSamples(h, samples{"st_streams_ended_total": 0})
	h.Agent.Stop(syscall.SIGTERM, 0)
}

func TestTheClientPackageLeavesPrometheusOut(t *testing.T) {
	t.Parallel()
	if deps := string(must(exec.Command("go", "list", "-deps", "../stagent/client").Output())); strings.Contains(deps, "prometheus") {
		t.Errorf("it depends on:\n%s", deps)
	}
}
